"""Records every state in which a crash could leave a folder.

After each change to the file system it takes four images: what a killed process leaves; only what was flushed; every
name but only flushed contents; and a random choice among the unflushed changes to names.
"""

import os
import random
import re
import stat
import threading

CHANGES = ("fsync", "replace", "rename", "unlink", "mkdir", "rmdir", "writev", "ftruncate", "open")


class Recorder:
    """`images` maps each distinct image to the most that `promise()` had promised while it was possible.

    An image is a sorted tuple of (path, content, other name), with None as a folder's content. Whatever is in `top`
    to begin with counts as flushed.
    """

    def __init__(self, top, promise):
        self.top, self.promise, self.images = str(top), promise, {}
        self._flushed, self._held, self._random = {}, {}, random.Random(0)
        self._lock, self._busy = threading.RLock(), False
        self._root = self._hold(self.top)
        for folder, _, names in os.walk(self.top):
            for path in (folder, *(os.path.join(folder, name) for name in names)):
                inode = self._hold(path)
                self._flushed[inode] = self._now(inode)

    def watch(self, monkeypatch):
        for name in CHANGES:
            monkeypatch.setattr(os, name, self._wrapped(name, getattr(os, name)))

    def close(self):
        for descriptor in self._held.values():
            os.close(descriptor)

    def _wrapped(self, name, function):
        def call(*arguments, **options):
            with self._lock:
                if self._busy:
                    return function(*arguments, **options)
                self._busy = True
                try:
                    if name == "fsync":
                        self.take_images()  # of writes that went through no function here
                        if (inode := os.fstat(arguments[0]).st_ino) in self._held:
                            self._flushed[inode] = self._now(inode)
                    result = None if name == "fsync" else function(*arguments, **options)
                    self.take_images()
                    return result
                finally:
                    self._busy = False

        return call

    def _hold(self, path, folder=None):
        """Keep a file open, so that its number is not given to another."""
        inode = os.stat(path, dir_fd=folder).st_ino
        if inode not in self._held:
            self._held[inode] = os.open(path, os.O_RDONLY, dir_fd=folder)
        return inode

    def _is_folder(self, inode):
        return stat.S_ISDIR(os.fstat(self._held[inode]).st_mode)

    def _now(self, inode):
        descriptor = self._held[inode]
        if self._is_folder(inode):
            return {name: self._hold(name, descriptor) for name in os.listdir(descriptor)}
        return os.pread(descriptor, 2**20, 0)

    def _names(self, listing, inode=None, prefix=""):
        found = {}
        for name, child in listing(inode or self._root).items():
            found[prefix + name] = child
            if self._is_folder(child):
                found |= self._names(listing, child, f"{prefix}{name}/")
        return found

    def _mixed(self, live, flushed):
        """Each name is as flushed or as it is now. A rename may leave both of its names, but never neither."""
        chosen = {path: self._random.choice((live, flushed)).get(path) for path in sorted(live.keys() | flushed.keys())}
        for path, inode in live.items():
            if inode in flushed.values() and inode not in chosen.values():
                chosen[path] = inode
        reachable = {}
        for path, inode in chosen.items():
            if inode and ("/" not in path or os.path.dirname(path) in reachable):
                reachable[path] = inode
        return reachable

    def take_images(self):
        live, flushed = self._names(self._now), self._names(lambda inode: self._flushed.get(inode, {}))
        self._add(live, self._now)
        for names in (flushed, live, self._mixed(live, flushed)):
            self._add(names, lambda inode: self._flushed.get(inode, b""))

    def _add(self, names, content):
        """Files that are never read back are made alike, so that fewer images differ."""
        image, first_names = set(), {}
        for path, inode in sorted(names.items()):
            path, is_scrap = re.subn(r"\w+(?=\.(tmp|spare)$)", "scrap", path)
            is_scrap = is_scrap or path.endswith(("lock", "run.json"))
            other = first_names.setdefault(inode, path)
            data = None if self._is_folder(inode) else b"torn" if is_scrap else content(inode)
            image.add((path, data, "" if other == path else other))
        key = tuple(sorted(image, key=lambda entry: (entry[0], entry[2])))
        self.images[key] = max(self.images.get(key, 0), self.promise())


def restore(image, top):
    top.mkdir()
    for path, content, other in image:
        if content is None:
            (top / path).mkdir()
        elif not other:
            (top / path).write_bytes(content)
    for path, _, other in image:
        if other and not (top / path).exists():
            os.link(top / other, top / path)
