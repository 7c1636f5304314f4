#!/usr/bin/env bash
# Submit a Slurm job array with one participant for each task, and a group job after it.
#
#     configs/slurm-array.sh BIDS_DIR OUT_DIR [options of dti-connect...]
#
# DTI_CONNECT   the command, such as "apptainer run dti-connect.sif" (default: dti-connect)
# CPUS, MEMORY, TIME   of each job (default: 2, 4G and 01:00:00); --dry-run estimates them
# sbatch's own variables, such as SBATCH_PARTITION and SBATCH_ACCOUNT, apply as usual.
set -euo pipefail

if [ "${1:-}" = --job ]; then
    level=$2 list=$3 bids=$4 out=$5
    shift 5
    read -r -a command <<<"${DTI_CONNECT:-dti-connect}"
    if [ "$level" = participant ]; then
        set -- "$@" --participant-label "$(sed -n "${SLURM_ARRAY_TASK_ID}p" "$list")"
    fi
    exec "${command[@]}" "$bids" "$out" "$level" --nprocs "$SLURM_CPUS_PER_TASK" "$@"
fi

if [ $# -lt 2 ] || [[ " $* " == *" --participant-label"* ]]; then
    echo "usage: $0 BIDS_DIR OUT_DIR [options other than --participant-label]" >&2
    exit 2
fi
bids=$1 out=$2
shift 2
people=("$bids"/sub-*/)
if [ ! -d "${people[0]}" ]; then
    echo "error: $bids has no sub-* folders. Give the root of a BIDS dataset." >&2
    exit 2
fi
mkdir -p "$out/logs"
list=$(mktemp "$out/logs/participants-XXXXXX")
basename -a "${people[@]}" >"$list"

submit() {
    sbatch --parsable --nodes=1 --ntasks=1 --cpus-per-task="${CPUS:-2}" --mem="${MEMORY:-4G}" \
        --time="${TIME:-01:00:00}" "$@" | cut -d';' -f1
}
array=$(submit --job-name=dti-connect --array="1-${#people[@]}" --output="$out/logs/slurm-%A_%a.out" \
    "$0" --job participant "$list" "$bids" "$out" "$@")
# afterany: one failed scan should not hold back the rest, and the group level names who is missing.
group=$(submit --job-name=dti-connect-group --dependency="afterany:$array" \
    --output="$out/logs/slurm-%j.out" "$0" --job group "$list" "$bids" "$out" "$@")
echo "Submitted array $array of ${#people[@]} participant(s), and group job $group."
