"""What kind of disk a folder is on, and keeping a group's folder open to all its members."""

import errno
import os
import re
import stat
from contextlib import suppress
from pathlib import Path

import psutil

GROUP_CURE = "If a group shares the folder, its owner must run `chmod -R g+rwX` on it once."
NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_NETWORK = re.compile(
    r"nfs\d?|lustre|gpfs|beegfs|cifs|smb\w*|ceph\w*|glusterfs|panfs|afs|afpfs|wekafs|pvfs2|ocfs2|gfs2|dvs|9p|sshfs"
    r"|(web)?dav\w*|s3fs|rclone|gcsfuse|juicefs|mfs|daos"
)
_LOCAL_LOCKS = {
    "nolock",
    "nolocks",
    "noflock",
    "localflock",
    "nobrl",
    *(f"local_lock={x}" for x in ("all", "posix", "flock")),
}


def network_type(path: Path) -> tuple[str, bool] | None:
    """For a network disk: its file system, and whether a lock on a file holds for the other machines too."""
    above = [each for each in psutil.disk_partitions(all=True) if path.is_relative_to(each.mountpoint)]
    if not above:
        return None
    mount = max(reversed(above), key=lambda each: len(each.mountpoint))  # a later mount hides an earlier one
    if not _NETWORK.fullmatch(kind := mount.fstype.removeprefix("fuse.")):
        return None
    options = set(mount.opts.split(","))
    shared = kind == "glusterfs" or not mount.fstype.startswith("fuse.")
    return kind, shared and not options & _LOCAL_LOCKS and (kind != "lustre" or "flock" in options)


def make_folder(folder: Path) -> None:
    """With any that are missing above it."""
    if not folder.is_dir():
        make_folder(folder.parent)
        try:
            folder.mkdir()
        except FileExistsError:
            if not folder.is_dir():
                raise
        else:
            share(folder)


def share(path: Path) -> None:
    """If a group may write in the folder above a new file or folder, let it write there too, whatever the umask."""
    with suppress(OSError, AttributeError):
        above = path.parent.stat()
        if above.st_mode & stat.S_IWGRP and not above.st_mode & stat.S_ISVTX:  # which marks a folder like /tmp
            own = path.stat()
            if own.st_gid != above.st_gid:
                os.chown(path, -1, above.st_gid)
            rights = stat.S_IRWXG | stat.S_ISGID if stat.S_ISDIR(own.st_mode) else stat.S_IRGRP | stat.S_IWGRP
            path.chmod(stat.S_IMODE(own.st_mode) | rights)
