"""The entry point. It imports nothing slow until Ctrl-C is taken care of."""

import gc
import os
import signal


def main() -> None:
    # An interrupted import prints a traceback, or turns into an ImportError.
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    # Imports leave next to no garbage, so collections would only slow the start.
    gc.set_threshold(50_000)
    # No matrix here is large, and OpenBLAS's idle threads spin on every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from forceagg.cli.main import main as run_command

    try:
        signal.signal(signal.SIGINT, usual)
        run_command()
    except KeyboardInterrupt:
        os._exit(130)
    finally:
        gc.freeze()  # Or the interpreter would walk all objects several times as it exits.


if __name__ == "__main__":
    main()
