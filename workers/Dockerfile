# One image for the scheduler, the workers, the service and the page. Build it from the repository's root.
# Whoever queues a study with their own code needs the same minor version of Python.
FROM python:3.11-slim

# pyhdf has no wheel for ARM, so there it is compiled against Debian's HDF4.
RUN [ "$(uname -m)" = x86_64 ] || { \
    apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev libhdf4-dev \
    && rm -rf /var/lib/apt/lists/*; }

WORKDIR /opt/coverlab
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY platform platform
COPY workers workers
# The extra chronos is added only on request, since PyTorch takes several gigabytes.
ARG EXTRAS=
RUN pip install --no-cache-dir -c constraints.txt ".[dashboard,grib,hdf4,neural,postgresql,s3${EXTRAS:+,$EXTRAS}]"

# New volumes take their owner from these folders.
RUN useradd --create-home --uid 10001 coverlab && install -d -o coverlab -g coverlab /data /cache
USER 10001
WORKDIR /home/coverlab

# The installation is read-only to this user, so compiled kernels and downloaded models go to a shared volume.
ENV NUMBA_CACHE_DIR=/cache HF_HOME=/cache/huggingface
# With Dask's own setting for malloc, each array above 64 kB would be handed back to the system and faulted in again.
ENV MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=16777216
CMD ["coverlab", "--help"]
