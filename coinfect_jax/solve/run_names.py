"""Names that stand in an outcome's formula for what is measured along a run.

Each is made from the position of the measured expression in its own list.
"""


def integral_name(position: int) -> str:
    return f"#integral.{position}"


def peak_name(position: int) -> str:
    return f"#peak.{position}"


def peak_time_name(position: int) -> str:
    return f"#peak_time.{position}"


def final_name(position: int) -> str:
    return f"#final.{position}"
