"""Why a value is not `ok`, in plain words, with what would help."""

from collections.abc import Sequence

from softgauge.engine.tracking import gate

_USUAL_ADVICE = "Larger or more frequent steps in the inputs would help, as would a longer window."


def reason(code: int, parameter: str, advice: str | None, silent: Sequence[str]) -> str:
    advice = advice or _USUAL_ADVICE
    match code:
        case gate.TOO_FEW if silent:
            return (
                f"Too few samples of {', '.join(silent)} in this window. Check that they arrive, or set their max_age."
            )
        case gate.TOO_FEW:
            return "The window is still filling. Estimates start when half of it has data."
        case gate.SUSPECT_METER if silent:
            return f"A balance suspects the meter of {', '.join(silent)}. Check it; the meter alarm says more."
        case gate.SUSPECT_METER:
            return "The window still holds readings of a meter that was suspect. They will soon have passed out of it."
        case gate.NO_BASELINE:
            return "There is no baseline yet. It is learned from the first supported windows."
        case gate.FAILED:
            return (
                "The model could not be computed on this window. "
                "Check the signals' units and ranges, and the parameters' starts and bounds."
            )
        case gate.TOO_STILL:
            return f"The inputs moved too little to show {parameter}. {advice}"
        case gate.ONLY_NOISE:
            return f"The inputs moved too little beyond their meters' noise to show {parameter}. {advice}"
        case gate.ONLY_FEEDBACK:
            return f"The inputs only followed the load, so {parameter} cannot be told from it. {advice}"
        case gate.ENTANGLED:
            return (
                f"These data cannot tell {parameter} from the other parameters. "
                "Make one a constant, or move the inputs apart."
            )
        case gate.MISFIT:
            return (
                "The model does not follow this window. Check the instruments, their sigma and the model's constants."
            )
    return f"The data put {parameter} beyond its bounds. Check the signals' units, or widen min and max."
