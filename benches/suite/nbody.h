/* nbody N STEPS: N bodies of equal mass, with the force of every pair. The kernels work on the
 * bodies from `first` to `end` - 1. */

typedef struct {
    double x, y, z;
} vector;

static const double TIME_STEP = 1e-3, SOFTENING = 1e-2;

KERNEL void fill(vector *positions, size_t first, size_t end) {
    for (size_t i = first; i < end; i++)
        positions[i] = (vector){noise(3 * i), noise(3 * i + 1), noise(3 * i + 2)};
}

KERNEL void accelerate(vector *velocities, const vector *positions, size_t first, size_t end,
                       size_t n) {
    for (size_t i = first; i < end; i++) {
        vector here = positions[i], pull = {0, 0, 0};
        for (size_t j = 0; j < n; j++) {
            vector to = {positions[j].x - here.x, positions[j].y - here.y, positions[j].z - here.z};
            double square = to.x * to.x + to.y * to.y + to.z * to.z + SOFTENING;
            double weight = 1 / (square * sqrt(square));
            pull.x += weight * to.x, pull.y += weight * to.y, pull.z += weight * to.z;
        }
        velocities[i].x += TIME_STEP / n * pull.x;
        velocities[i].y += TIME_STEP / n * pull.y;
        velocities[i].z += TIME_STEP / n * pull.z;
    }
}

KERNEL void move(vector *positions, const vector *velocities, size_t first, size_t end) {
    for (size_t i = first; i < end; i++) {
        positions[i].x += TIME_STEP * velocities[i].x;
        positions[i].y += TIME_STEP * velocities[i].y;
        positions[i].z += TIME_STEP * velocities[i].z;
    }
}
