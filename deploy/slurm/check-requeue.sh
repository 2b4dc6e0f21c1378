#!/usr/bin/env bash
# Check on a real Slurm that a job which is requeued in mid-run resumes, and ends with the undisturbed result.
# It works in the current folder, on a simulated city. With the project's environment on the PATH:
#   deploy/slurm/check-requeue.sh                            on a cluster
#   deploy/slurm/one-host.sh deploy/slurm/check-requeue.sh   on a host with no Slurm running
# INTERFACE names the network that the nodes share (default: lo).
set -euo pipefail

scripts=$(cd "$(dirname "$0")" && pwd)
cd "$(mktemp -d -p "$PWD" requeue-XXXXXX)"
echo "working in $PWD"

job_file() {
    cat >"$1.toml" <<JOB
version = 1
input = { files = "city.zarr", graphs.sensor = "city.zarr" }
impute = { output = "$1.zarr" }
solver = { tol = 1e-9, max_sweeps = ${SWEEPS:-40}, tiles.day = 7 }
[model]
fold = "time"
rank = 10
rho = 1.0
gamma = 0.2
factors.sensor = { kind = "graph" }
factors.time_of_day = { kind = "matern32", length_scale = 40 }
local = [{ modes.time_of_day = { kind = "matern32", length_scale = 5, taper = 10 } }]
[cluster]
$2
JOB
}

fail() {
    tail -n 30 ./*.log >&2
    echo "FAILED: $1" >&2
    exit 1
}

await() {
    for _ in {1..3000}; do
        "${@:2}" && return
        sleep 0.2
    done
    fail "gave up waiting for $1"
}

has_ended() { [[ -z $(squeue --noheader --jobs "$1" 2>/dev/null) ]]; }
is_under_way() { grep -qs "sweep 15 " "$1.log" || has_ended "$2"; }

# check NAME COMMAND...: submit NAME.toml, and disturb it in mid-run with COMMAND JOB_ID.
check() {
    local name=$1 job
    job=$(sbatch --parsable --cpus-per-task 2 --mem 4G --output "$name.log" "$scripts/cpu.sbatch" "$name.toml")
    job=${job%%;*}
    await "the fit" is_under_way "$name" "$job"
    [[ ! -e $name.zarr ]] || fail "$name ended before it could be requeued; raise SWEEPS"
    "${@:2}" "$job"
    await "the end of job $job" has_ended "$job"
    scontrol show job "$job" | grep -E -o "(JobState|Restarts|ExitCode)=[^ ]*" | xargs >"$name.state"
    [[ $(<"$name.state") == "JobState=COMPLETED Restarts=1 ExitCode=0:0" ]] || fail "$name: $(<"$name.state")"
    grep " resuming" "$name.log" || fail "$name started from scratch"
    (($(grep -c "sweep 1 " "$name.log") == 1)) || fail "$name did its first sweep again"
    python - "$name.zarr" <<'PYTHON' || fail "$name differs from the undisturbed run"
import sys
import xarray as xr

ours, calm = (xr.open_zarr(name)["filled"] for name in (sys.argv[1], "calm.zarr"))
gap = float(abs(ours - calm).max(skipna=False) / calm.std())
print(f"largest difference from the undisturbed run: {gap:.1e} standard deviations")
sys.exit(not gap < 1e-3)
PYTHON
    echo "$name: $(<"$name.state")"
}

glskf simulate city.zarr --sensors 30 --days 14
job_file calm "workers = 2"
glskf run calm.toml 2>calm.log || fail "the undisturbed run"

# An administrator's requeue, or a preemption, of a job whose workers are processes on its own node.
job_file preempted "workers = 2"
check preempted scontrol requeue

# The warning ahead of the time limit, to a driver whose workers are Slurm jobs.
job_file out-of-time "kind = 'slurm'
workers = 2
memory_limit = '2GB'
interface = '${INTERFACE:-lo}'"
check out-of-time scancel --batch --signal USR1
echo "PASSED"
