"""The time that the four cells of the Han-Li study take to compile."""

from harness import in_new_process

PROCESS = """
import time, warnings
import jax, jaxpanel as jp
jax.config.update("jax_enable_compilation_cache", False)
warnings.simplefilter("ignore")
start = time.perf_counter()
jp.studies.replicate("han-li-2012", reps=2)
print(time.perf_counter() - start)
"""


def main() -> None:
    cold, stored = in_new_process(PROCESS), in_new_process(PROCESS)
    print(f"Two replications of each cell: {cold:.0f} s compiling, {stored:.1f} s from the store")


if __name__ == "__main__":
    main()
