"""The entry point. It imports nothing slow until Ctrl-C is taken care of."""

import os
import signal


def main() -> None:
    # An interrupted import prints a traceback, or turns into an ImportError.
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    from forceagg.cli.main import main as run_command

    try:
        signal.signal(signal.SIGINT, usual)
        run_command()
    except KeyboardInterrupt:
        os._exit(130)


if __name__ == "__main__":
    main()
