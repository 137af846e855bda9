/* tasks POINTS TASKS: TASKS integrals, each by the midpoint rule on about POINTS points. Their
 * costs differ, which is why they are dealt out as ranks become free. */

KERNEL double integrate(size_t task, size_t mean_points) {
    size_t points = 1 + mean_points * (0.5 + noise(task));
    double sum = 0;
    for (size_t i = 0; i < points; i++) {
        double x = (i + 0.5) / points;
        sum += 1 / sqrt(1 + task * x * x);
    }
    return sum / points;
}
