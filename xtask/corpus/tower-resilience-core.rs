//! Three threads report successes, each of which must raise a limit by one.

use tower_resilience_core::aimd::{AimdConfig, AimdController};

/// Only the fixed version's constructor returns a `Result`.
struct Built(AimdController);

impl From<AimdController> for Built {
    fn from(controller: AimdController) -> Self {
        Self(controller)
    }
}

impl<E: std::fmt::Debug> From<Result<AimdController, E>> for Built {
    fn from(result: Result<AimdController, E>) -> Self {
        Self(result.unwrap())
    }
}

fn main() {
    let config = AimdConfig::new().with_max_limit(usize::MAX);
    let Built(controller) = AimdController::new(config).into();
    let before = controller.limit();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for _ in 0..40 {
                    controller.record_success();
                }
            });
        }
    });
    assert_eq!(controller.limit(), before + 3 * 40);
}
