# A Grid Engine of one host with four slots, on copies of the package's files. Run it in new namespaces, from an empty
# folder.
set -e
hostname grid
mount -t tmpfs none /run
mkdir -m 777 /run/gridengine
printf '%s\n' '127.0.0.1 localhost' '10.9.1.1 grid' > hosts
mount --bind hosts /etc/hosts
ip link set lo up
ip addr add 10.9.1.1/24 dev lo
for folder in /var/spool/gridengine "$SGE_ROOT/default"; do
    cp -a "$folder" .
    mount --bind "${folder##*/}" "$folder"
done
echo grid > default/common/act_qmaster
/usr/lib/gridengine/sge_qmaster
until qconf -as grid; do sleep 0.5; done

# qconf takes its changes from an editor, and sees them only if the file's date has changed.
configure() {
    echo "sleep 1; sed -i -E '$1' \$1" > editor
    chmod +x editor
    shift
    EDITOR=$PWD/editor qconf "$@"
}
configure 's/^(min_.id).*/\1 0/' -mconf
configure 's/^(flush_.*_sec).*/\1 1/' -msconf
configure 's/^(hostlist).*/\1 grid/; s/^(slots).*/\1 4/; s/^(load_thresholds|pe_list).*/\1 NONE/' -aq main
/usr/lib/gridengine/sge_execd
sleep inf &
wait
