#!/usr/bin/env bash
# Run a command with a private SLURM of two nodes on loopback, and stop that SLURM afterwards:
#
#     deploy/local-slurm.sh sinfo
#
# Needs root, and Debian's slurm-wlm and munge. The nodes' cores, memory and GPU are pretended.
set -euo pipefail
PATH=$PATH:/usr/sbin

fail() {
    echo "local-slurm: $1" >&2
    exit 1
}
(($#)) || fail "give a command to run"
((EUID == 0)) || fail "SLURM's daemons need root"
hash munged slurmctld slurmd 2>/dev/null || fail "install slurm-wlm and munge"
# SLURM can only be told to listen at the address of the host name.
host=$(hostname)
[[ $(getent ahostsv4 "$host") == 127.* ]] || fail "the name $host must resolve to loopback"

folder=$(mktemp -d /tmp/qsgw-slurm.XXXXXX)
export SLURM_CONF=$folder/slurm.conf
daemons=()

stop() {
    set +e
    if ((${#daemons[@]} > 1)); then
        timeout 20 scancel --me
        for _ in {1..60}; do
            [[ $(timeout 5 squeue --noheader) ]] || break
            sleep 0.5
        done
    fi
    for ((i = ${#daemons[@]} - 1; i >= 0; i--)); do
        kill "${daemons[i]}"
        wait "${daemons[i]}"
    done
    rm -rf "$folder"
}
trap stop EXIT
trap 'exit 1' INT TERM HUP

start() {
    setsid "$@" </dev/null >>"$folder/log" 2>&1 &
    daemons+=($!)
}

await() {
    for _ in {1..240}; do
        "$@" && return
        (($(jobs -pr | wc -l) == ${#daemons[@]})) || break
        sleep 0.5
    done
    cat "$folder/log" >&2
    fail "SLURM did not start"
}

both_idle() { [[ $(sinfo --noheader --partition=main --format="%D %t" 2>&1) == "2 idle" ]]; }

read -r controller first second < <(python3 -c '
import socket
servers = [socket.create_server(("127.0.0.1", 0)) for _ in range(3)]
print(*(each.getsockname()[1] for each in servers))')

cat >"$SLURM_CONF" <<END
ClusterName=qsgw
SlurmctldHost=${host%%.*}(127.0.0.1)
SlurmctldPort=$controller
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$folder/munge.socket
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/%n.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=60
KillWait=5
GresTypes=gpu
NodeName=DEFAULT CPUs=2 RealMemory=8000 Gres=gpu:1
NodeName=node1 NodeHostname=${host%%.*} NodeAddr=127.0.0.1 Port=$first
NodeName=node2 NodeHostname=${host%%.*} NodeAddr=127.0.0.1 Port=$second
PartitionName=main Nodes=ALL Default=YES MaxTime=1-0
END
echo "Name=gpu File=/dev/null" >"$folder/gres.conf"
mkdir "$folder"/{state,node1,node2}

mungekey --create --keyfile="$folder/munge.key"
# munged asks that everyone can reach its socket; --force lets it stay in a private folder.
start munged --foreground --force --key-file="$folder/munge.key" --socket="$folder/munge.socket" \
    --pid-file="$folder/munge.pid" --seed-file="$folder/munge.seed"
await test -S "$folder/munge.socket"
start slurmctld -D
start slurmd -D -N node1
start slurmd -D -N node2
await both_idle

"$@"
