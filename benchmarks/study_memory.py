"""The peak memory of a study as its replications grow."""

from harness import in_new_process, peak_gigabytes
from monte_carlo import run_study


def measure(reps: int) -> None:
    """Runs in a new process. The panels are small, to keep 100,000 replications short."""
    run_study(reps, units=30)
    print(peak_gigabytes())


def main() -> None:
    for reps in (10_000, 100_000):
        peak = in_new_process(f"import study_memory; study_memory.measure({reps})")
        print(f"Peak memory of {reps:,} replications: {peak:.3f} GB")


if __name__ == "__main__":
    main()
