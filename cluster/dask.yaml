# Copy to /etc/dask or ~/.config/dask, on the scheduler and on every worker.
distributed:
  scheduler:
    # A frame that has killed two workers will kill the rest.
    allowed-failures: 2
    worker-ttl: 5 minutes
  worker:
    memory:
      # Blocks are short-lived and cheap to read again, so spilling them to disk only adds delay.
      target: false
      spill: 0.85
      pause: 0.9
      terminate: 0.97
    profile:
      enabled: false
  nanny:
    pre-spawn-environ:
      # Dask's own value returns every freed block to the system, and faulting it in again costs a third of the time.
      MALLOC_TRIM_THRESHOLD_: 268435456
      MALLOC_MMAP_THRESHOLD_: 33554432
      # Dask supplies the parallelism.
      OMP_NUM_THREADS: 1
      MKL_NUM_THREADS: 1
      OPENBLAS_NUM_THREADS: 1
  comm:
    timeouts:
      connect: 60s
      tcp: 120s
  admin:
    # Compiling a kernel holds a worker's interpreter for some seconds.
    tick:
      limit: 60s
