# A SLURM of three nodes, n1 to n3, each with its own host name, network and processes. Run it in new namespaces, from
# an empty folder. `sh node.sh 3` there boots the third node, and killing the process in n3.pid crashes it.
set -e
hostname head
mount -t tmpfs none /run
mkdir /run/munge
printf '%s\n' '127.0.0.1 localhost' '10.9.0.9 head' '10.9.0.1 n1' '10.9.0.2 n2' '10.9.0.3 n3' > hosts
mount --bind hosts /etc/hosts
ip link set lo up
ip link add switch up type bridge
ip addr add 10.9.0.9/24 dev switch

cat > slurm.conf <<END
ClusterName=test
SlurmctldHost=head
SlurmUser=root
AuthInfo=cred_expire=10
StateSaveLocation=/run
SlurmdSpoolDir=/run/spool-%n
SlurmdPidFile=/run/%n.pid
SlurmctldLogFile=$PWD/controller.log
MailProg=/bin/true
MessageTimeout=5
SlurmdTimeout=10
ReturnToService=2
KillWait=5
ProctrackType=proctrack/linuxproc
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=500
SlurmdParameters=config_overrides
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherParams=OverMemoryKill
JobAcctGatherFrequency=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=n[1-3] CPUs=3 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES
PartitionName=patient Nodes=ALL GraceTime=30 Hidden=YES
PartitionName=urgent Nodes=ALL PriorityTier=2 PreemptMode=OFF
END
cat > node.sh <<'END'
ip link set wire$1 up
nsenter --net=/run/netns/n$1 unshare -mupf --mount-proc --kill-child \
    sh -c "hostname n$1; slurmd -b -N n$1; sleep inf & wait" > /dev/null 2>&1 &
echo $! > n$1.pid
END

mungekey -k /run/key
munged -f --key-file=/run/key --seed-file=/run/seed --syslog
slurmctld
for node in 1 2 3; do
    ip netns add n$node
    ip link add wire$node master switch type veth peer port netns n$node
    nsenter --net=/run/netns/n$node sh -c "ip link set lo up; ip link set port up; ip addr add 10.9.0.$node/24 dev port"
    sh node.sh $node
done
sleep inf &
wait
