// Counts the primes below a limit with a bag of tasks. Workers may be added and killed at any time,
// and so may two of the store's nodes at once.
//
//     pagemesh up --dir store -n 5
//     target/release/primes store work &            as many as you like
//     target/release/primes store count 1000000000

use std::time::Duration;

use pagemesh::{ErrorKind, Field, Pattern, Space, SpaceOptions, Store, template, tuple};

const TASKS: i64 = 1000;

fn int(field: &Field) -> i64 {
    field.as_int().expect("the template asks for an integer")
}

fn is_prime(number: i64) -> bool {
    number > 1 && (2..=number.isqrt()).all(|divisor| number % divisor != 0)
}

fn count(space: &Space, limit: i64) -> pagemesh::Result<i64> {
    // With its number as its key, each task may go to another class.
    for task in 0..TASKS {
        space.insert(&tuple![task, "task", limit * task / TASKS, limit * (task + 1) / TASKS])?;
    }
    let results =
        (0..TASKS).map(|_| Ok(int(&space.take(&template!["result", Pattern::int()])?[1])));
    let sum = results.sum();
    space.insert(&tuple!["finished"]).and(sum)
}

fn work(space: &Space) -> pagemesh::Result<()> {
    let any_task = template![Pattern::int(), "task", Pattern::int(), Pattern::int()];
    loop {
        let Some(task) = space.lease_within(&any_task, Duration::from_millis(200))? else {
            match space.read_within(&template!["finished"], Duration::ZERO)? {
                Some(_) => return Ok(()),
                None => continue,
            }
        };
        let numbers = int(&task.tuple()[2])..int(&task.tuple()[3]);
        let primes: i64 = numbers.map(|number| i64::from(is_prime(number))).sum();
        match task.complete([tuple!["result", primes]]) {
            // This worker was taken for dead, and another has the task now.
            Err(error) if error.kind() == ErrorKind::LeaseLost => {}
            outcome => outcome?,
        }
    }
}

fn run(arguments: &[&str]) -> anyhow::Result<()> {
    let open = |dir| Store::connect(dir)?.space("primes", &SpaceOptions::new().tolerance(2));
    match *arguments {
        [dir, "work"] => work(&open(dir)?)?,
        [dir, "count", limit] => {
            let (space, limit) = (open(dir)?, limit.parse::<u32>()?);
            space.take_within(&template!["finished"], Duration::ZERO)?;
            println!("there are {} primes below {limit}", count(&space, limit.into())?)
        }
        _ => anyhow::bail!("usage: primes DIR work | primes DIR count LIMIT"),
    }
    Ok(())
}

fn main() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    run(&Vec::from_iter(arguments.iter().map(String::as_str)))
}
