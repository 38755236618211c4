from gtrs_ext._krylov.lanczos import Lanczos

def converge_lowest(
    run: Lanczos,
    absolute: float,
    share: float,
    level: float,
    assumed_gap: float,
    stride: float,
    limit: int,
) -> None: ...
