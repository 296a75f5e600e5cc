"""Moves the run into a network namespace that has only loopback.

The suite connects only to loopback, but it has its nodes listen on every interface.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys

MARK = "SECUREPRUNE_ISOLATED"
UNSHARE = ["unshare", "--net", "--map-root-user"]
SIOCSIFFLAGS = 0x8914
IFF_UP = 1


def enter() -> None:
    """Starts this program again in the namespace, if the system allows one."""
    if os.environ.pop(MARK, None):
        with socket.socket() as any_socket:
            fcntl.ioctl(any_socket, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
    elif is_allowed():
        command = [*UNSHARE, sys.executable, *sys.argv]
        os.execvpe(command[0], command, {**os.environ, MARK: "1"})
    else:
        print("No network namespace is allowed, so the nodes listen on all interfaces.")


def is_allowed() -> bool:
    if shutil.which(UNSHARE[0]) is None:
        return False
    trial = subprocess.run([*UNSHARE, "true"], capture_output=True, check=False)
    return trial.returncode == 0
