"""
Becomes an upstream program, without the privileges of whoever started it.

It runs as a script, and imports all that it needs before it changes its user, who may not be able to read
this Python. The program's environment comes as data, so that it cannot steer the loader before then.
"""

import ctypes
import json
import os
import signal
import sys

ORDER = "GEC_PROGRAM"
PR_SET_PDEATHSIG, PR_SET_NO_NEW_PRIVS, PR_CAP_AMBIENT, PR_CAP_AMBIENT_CLEAR_ALL = 1, 38, 47, 4


def main() -> None:
    order, libc, parent = json.loads(os.environ[ORDER]), ctypes.CDLL(None), os.getppid()
    if (uid := order["uid"]) is not None:
        try:
            os.setgroups([])
            os.setresgid(uid, uid, uid)
            os.setresuid(uid, uid, uid)
        except PermissionError:
            sys.exit("to change the user takes root, or CAP_SETUID, CAP_SETGID and CAP_KILL")
        for path in order["guarded"]:
            if any(os.access(path, mode) for mode in (os.R_OK, os.W_OK, os.X_OK)):
                sys.exit(f"its user has access to {path}")
    # After the change of user, which would undo the first.
    settings = (
        (PR_SET_PDEATHSIG, signal.SIGKILL),
        (PR_SET_NO_NEW_PRIVS, 1),
        (PR_CAP_AMBIENT, PR_CAP_AMBIENT_CLEAR_ALL),
    )
    if any(libc.prctl(*map(ctypes.c_ulong, (*each, 0, 0, 0))) for each in settings) or os.getppid() != parent:
        sys.exit("its privileges cannot be dropped")
    if not os.access(program := order["command"][0], os.X_OK):
        sys.exit(f"its user cannot run {program}")
    if order["environment"] is not None:
        # Python ignores it, and the program would inherit that.
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        os.execve(program, order["command"], order["environment"])  # noqa: S606 (the configuration's)


if __name__ == "__main__":
    main()
