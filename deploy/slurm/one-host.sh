#!/usr/bin/env bash
# Run a command against a throwaway Slurm on this host:  deploy/slurm/one-host.sh COMMAND...
# It needs root, and Debian's slurm-wlm and iproute2. Slurm gets namespaces of its own, so loopback is its only
# network and all its processes end with the command. An installed Slurm's files are not touched.
set -euo pipefail

if (($$ != 1)); then
    exec unshare --net --uts --pid --mount-proc --fork --kill-child bash "$0" "$@"
fi

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # Slurm resolves no name on a host whose only address is 127.0.0.1.

state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
chmod 755 "$state"
mkdir "$state"/{controller,node}
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=one-host
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket=$state/munge.socket,cred_expire=5
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
# More than the host may have, so that a driver and its workers' jobs can run at once.
SlurmdParameters=config_overrides
NodeName=localhost CPUs=16 RealMemory=65536
PartitionName=main Nodes=localhost Default=YES
CONF

mungekey --create --keyfile "$state/munge.key"
munged --key-file "$state/munge.key" --socket "$state/munge.socket" --pid-file "$state/munged.pid" \
    --log-file "$state/munged.log" --seed-file "$state/munged.seed"
slurmctld
slurmd
for _ in {1..30}; do
    if [[ $(sinfo --noheader --format %T) == idle ]]; then
        "$@"
        exit
    fi
    sleep 1
done
tail "$state"/*.log >&2
echo "Slurm did not start" >&2
exit 1
