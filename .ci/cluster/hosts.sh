# Builds hosts h1, h2, ... as network namespaces on one bridge, each with an sshd and a private
# $DISK. They share $HOME_FOLDER. The namespace that this runs in is the host "front".

USER_NAME=scientist
USER_ID=47000
HOME_FOLDER=$LAB/home
DISK=$LAB/disk

set_up_front() {
    mount -t tmpfs tmpfs /run
    mkdir -p /run/sshd "$LAB/bin" "$DISK" "$LAB/tmp" "$HOME_FOLDER/.ssh"
    chmod 755 "$LAB"
    chmod 1777 "$LAB/tmp"
    cp "$PAGEMESH" "$LAB/bin/pagemesh"
    cp "$PAGEMESH-sim" "$LAB/bin/pagemesh-sim"
    hostname front

    { cat /etc/passwd; echo "$USER_NAME:*:$USER_ID:$USER_ID::$HOME_FOLDER:/bin/sh"; } >"$LAB/passwd"
    { cat /etc/group; echo "$USER_NAME:x:$USER_ID:"; } >"$LAB/group"
    printf '127.0.0.1 localhost\n10.77.0.254 front\n' >"$LAB/hosts"
    printf 'passwd: files\ngroup: files\nhosts: files\n' >"$LAB/nsswitch.conf"
    for file in passwd group hosts nsswitch.conf; do mount --bind "$LAB/$file" "/etc/$file"; done

    ssh-keygen -q -t ed25519 -N '' -f "$LAB/host-key"
    ssh-keygen -q -t ed25519 -N '' -f "$HOME_FOLDER/.ssh/id_ed25519"
    cp "$HOME_FOLDER/.ssh/id_ed25519.pub" "$HOME_FOLDER/.ssh/authorized_keys"
    echo "* $(cat "$LAB/host-key.pub")" >"$HOME_FOLDER/.ssh/known_hosts"
    printf 'KexAlgorithms curve25519-sha256\nUpdateHostKeys no\n' >"$HOME_FOLDER/.ssh/config"
    printf '%s\n' "HostKey $LAB/host-key" 'UsePAM no' 'StrictModes no' 'PidFile none' \
        "SetEnv PATH=$LAB/bin:/usr/bin:/bin TMPDIR=$LAB/tmp" >"$LAB/sshd_config"
    chown -R $USER_ID:$USER_ID "$HOME_FOLDER" "$DISK"

    ip link set lo up
    ip link add switch type bridge
    ip address add 10.77.0.254/24 dev switch
    ip address add fd77::254/64 dev switch nodad
    ip link set switch up
}

add_host() {
    local host=h$1
    echo "10.77.0.$1 $host" >>"$LAB/hosts"
    ip netns add "$host"
    ip link add "to-$host" type veth peer name eth0 netns "$host"
    ip link set "to-$host" master switch up
    ip -n "$host" address add "10.77.0.$1/24" dev eth0
    ip -n "$host" address add "fd77::$1/64" dev eth0 nodad
    ip -n "$host" link set lo up
    ip -n "$host" link set eth0 up
    install -d -o $USER_ID "$LAB/disks/$host"
    boot "$host"
}

on_host() {
    local host=$1
    shift
    ip netns exec "$host" unshare --uts sh -c \
        'hostname "$1" && mount --bind "$2" "$3" && shift 3 && exec "$@"' \
        sh "$host" "$LAB/disks/$host" "$DISK" "$@"
}

boot() {
    ip link set "to-$1" up
    on_host "$1" /usr/sbin/sshd -f "$LAB/sshd_config"
    wait_for "sshd on $1" is_listening "$1"
}

is_listening() { [ -n "$(ip netns exec "$1" ss -Hltn sport = 22)" ]; }

# No last packet tells anyone, and the disk goes too.
pull_plug() {
    ip link set "to-$1" down
    while [ -n "$(ip netns pids "$1")" ]; do ip netns pids "$1" | xargs -r kill -KILL 2>/dev/null || true; done
    ip netns exec "$1" ss -K >/dev/null 2>&1 || true
    rm -rf "${LAB:?}/disks/$1/"*
}

as_user() {
    (cd "$HOME_FOLDER" && exec setpriv --reuid $USER_ID --regid $USER_ID --clear-groups \
        env -i HOME="$HOME_FOLDER" USER=$USER_NAME PATH="$LAB/bin:/usr/bin:/bin" TMPDIR="$LAB/tmp" "$@")
}

# Applies an nftables rule to what a host takes in or sends.
filter() {
    ip netns exec "$1" nft "add table inet lab; add chain inet lab $2 { type filter hook $2 priority 0; };
        add rule inet lab $2 $3"
}

# Cuts the hosts of these numbers off from all others, and from the front.
partition() {
    local side
    side=$(printf '10.77.0.%s,' "$@")
    for number in "$@"; do
        filter "h$number" prerouting "iifname eth0 ip saddr != { $side } drop"
    done
    for host in $(ip netns list | cut -d' ' -f1); do
        [[ " $* " == *" ${host#h} "* ]] || filter "$host" prerouting "ip saddr { $side } drop"
    done
    nft "add table inet lab; add chain inet lab input { type filter hook input priority 0; };
        add rule inet lab input ip saddr { $side } drop"
}

heal() {
    nft flush ruleset
    for host in $(ip netns list | cut -d' ' -f1); do ip netns exec "$host" nft flush ruleset; done
}

# Puts a wire with this many milliseconds of delay each way between a host and the switch.
delay() {
    ip tuntap add "near-$1" mode tap
    ip tuntap add "far-$1" mode tap
    ip link add "bridge-$1" type bridge
    ip link set "bridge-$1" up
    ip link set "to-$1" master "bridge-$1"
    ip link set "near-$1" master "bridge-$1" up
    ip link set "far-$1" master switch up
    vde_switch --daemon --hub --tap "near-$1" --sock "$LAB/wire-$1" </dev/null >/dev/null 2>&1
    setsid -f sh -c 'sleep infinity | wirefilter -v "$1" -d "$2"' sh "$LAB/wire-$1:tap://far-$1" "$2" \
        </dev/null >/dev/null 2>&1
}
