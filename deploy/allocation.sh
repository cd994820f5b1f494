#!/usr/bin/env bash
# A whole run in one allocation, with workers in each task. With qsgw-dask's environment active:
#
#     sbatch deploy/allocation.sh examples/GaN.vasp [options of qsgw run]
#     sbatch --ntasks-per-node=4 --gpus-per-task=1 --cpus-per-task=12 --mem-per-cpu=8G \
#         deploy/allocation.sh ...
#
# A task has one worker. A task with a GPU has CPU workers on its other cores too.
# Submit the same command again to resume. QSGW_INTERFACE=ib0 chooses the network.
#SBATCH --job-name=qsgw
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=16
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --no-kill
set -euo pipefail

export {OMP,OPENBLAS,MKL,NUMBA}_NUM_THREADS=1
export DASK_DISTRIBUTED__SCHEDULER__ACTIVE_MEMORY_MANAGER__START=False

# One key for this job alone. It lives in the environment, so that no file is left behind.
pem=$(python -c '
from distributed import Security
keys = Security.temporary()
print(keys.tls_ca_file, keys.tls_client_key, sep="|")')
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__{CA_FILE,{SCHEDULER,WORKER,CLIENT}__CERT}="${pem%|*}"
export DASK_DISTRIBUTED__COMM__TLS__{SCHEDULER,WORKER,CLIENT}__KEY="${pem#*|}"

cores=${SLURM_CPUS_PER_TASK:-1}
device=cpu workers=(--nthreads 1)
if [[ ${SLURM_GPUS_PER_TASK:-} ]]; then
    device=gpu workers=(--nthreads "$cores" --gpus 1)
fi
place=(--host "$(hostname)") network=()
if [[ ${QSGW_INTERFACE:-} ]]; then
    place=(--interface "$QSGW_INTERFACE") network=(--interface "$QSGW_INTERFACE")
fi

folder=$(mktemp -d)
trap 'kill $(jobs -pr) 2>/dev/null || true; wait; rm -rf "$folder"' EXIT

# The dashboard has neither TLS nor a password, so it stays on loopback.
python -m distributed.cli.dask_scheduler --protocol tls "${place[@]}" --port 0 \
    --dashboard-address 127.0.0.1:8787 --scheduler-file "$folder/scheduler.json" &
until address=$(grep -so 'tls://[^"]*' "$folder/scheduler.json"); do
    kill -0 $! # or else the scheduler has failed
    sleep 1
done

# These options keep the other workers going when one task or node is lost.
srun --no-kill --kill-on-bad-exit=0 --wait=0 --export=ALL --cpus-per-task="$cores" \
    --output="qsgw-workers-%j.log" \
    python -m qsgw_dask.parallel.clusters.job "$address" "${network[@]}" "${workers[@]}" \
    --memory-limit "$((${SLURM_MEM_PER_CPU:?ask for memory with --mem-per-cpu} * cores))MiB" &

python -m qsgw_dask run --scheduler "$address" --workers "$SLURM_NTASKS" --device $device "$@" &
run=$!

status=0
wait -n || status=$?
if kill -0 $run 2>/dev/null; then
    echo "The scheduler or all workers have ended; see qsgw-workers-$SLURM_JOB_ID.log" >&2
    exit 1
fi
exit $status
