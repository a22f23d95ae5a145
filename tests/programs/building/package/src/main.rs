fn main() {
    bank::interleave(
        |a, pause| a.withdraw(pause),
        |a| *a.balance.lock().unwrap() -= 1,
    );
    println!(
        "arguments: {:?}",
        std::env::args().skip(1).collect::<Vec<_>>()
    );
}
