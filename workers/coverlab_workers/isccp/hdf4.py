"""A program: `hdf4.py FILE ROWS COLUMNS` writes the file's byte arrays of that shape to standard output, in order.

It has a process of its own because the HDF4 library can crash on a damaged file, and would take the worker with it.
"""

import sys


def main(path: str, shape: list[int]) -> None:
    from pyhdf.SD import SD

    file = SD(path)
    for index in range(file.info()[0]):
        dataset = file.select(index)
        if dataset.info()[2] == shape and (array := dataset.get()).itemsize == 1:
            sys.stdout.buffer.write(array.tobytes())


if __name__ == "__main__":
    main(sys.argv[1], [int(size) for size in sys.argv[2:]])
