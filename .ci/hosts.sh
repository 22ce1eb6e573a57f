# shellcheck shell=bash
# A check sources this file to get several simulated hosts, and a way to run the manual's commands on them.
#
# The check runs again in namespaces where each host is a loopback address in /etc/hosts, and nothing
# outlives it. `ssh`, `scp` and `systemctl` are the functions below. Every `rimlock` command runs the
# binary that the exported variable `program` names.
PATH=$PATH:/usr/sbin

if [[ -z ${inside:-} ]]; then
    if ! command -v ip >/dev/null; then
        apt-get update -qq
        apt-get install -y -qq --no-install-recommends iproute2
    fi
    inside=yes exec unshare --map-root-user --mount --net --pid --fork --kill-child --mount-proc \
        bash ".ci/${0##*/}"
fi

docs=$PWD/docs units=$PWD/deploy/systemd work=$(mktemp -d)
declare -A pid=() address=(
    [db1]=1 [db2]=2 [db3]=3 [db4]=4 [db5]=5 [front]=6 [db1.example.com]=7 [rimlock.example.com]=8
)
unset "${!RIMLOCK_@}"
mount -t tmpfs tmpfs "$work"
mkdir "$work/desk"
cd "$work/desk"

finish() {
    local status=$?
    jobs -p | xargs -r kill 2>/dev/null || true
    wait
    if ((status != 0)); then
        tail -n 15 "$work"/*.log || true
        echo "Failed at ${failed:-an exit}" >&2
    fi
    umount --lazy "$work"
    rmdir "$work"
}
trap finish EXIT
trap 'failed="line $LINENO: $BASH_COMMAND"' ERR
set -E

# Replaces the file $1 with standard input, atomically and only within this mount namespace.
overlay() {
    local file
    file=$(mktemp -p "$work")
    cat >"$file"
    mount --bind "$file" "$1"
}

# Makes these names, and no others, resolve.
resolve() {
    local name
    for name in "$@"; do echo "127.0.1.${address[$name]} $name"; done | overlay /etc/hosts
}

# A command on another host has none of this shell's settings.
rimlock() {
    env ${remote:+-i} timeout 5m "${program:?}" "$@"
}

# Starts `rimlock $2...` on the host $1.
serve() {
    env -u RIMLOCK_TLS -u RIMLOCK_ENDPOINTS "$program" "${@:2}" >>"$work/$1.log" 2>&1 &
    pid[$1]=$!
}

stop() {
    kill "${pid[$1]}"
    # A process that has not yet set up its signal handlers is killed by the signal, with status 143.
    wait "${pid[$1]}" || (($? == 143))
}

# Runs a command with its paths moved into the host's folder.
on_host() {
    local words=("${@/#\/var\/lib/$work/$host/var/lib}")
    "${words[@]/#\/etc/$work/$host/etc}"
}

# Starts a unit's own command line, on the host's address.
start_unit() {
    local options line
    options=$(sed -n 's/^Environment="OPTIONS=\(.*\)"/\1/p' "$units/$1.service")
    line=$(sed -n 's|^ExecStart=/usr/local/bin/rimlock ||p' "$units/$1.service")
    line=${line/\$OPTIONS/${options/\%H/$host}}
    read -ra line <<<"${line/0.0.0.0/127.0.1.${address[$host]}}"
    on_host serve "$host" "${line[@]}" "${@:2}"
}

systemctl() {
    case "$*" in
    "start rimlock-master" | "enable --now rimlock-master") start_unit rimlock-master ;;
    "stop rimlock-master" | "disable --now rimlock-master") stop "$host" ;;
    "restart rimlock-master")
        stop "$host"
        start_unit rimlock-master
        ;;
    *) return 1 ;;
    esac
}

ssh() {
    local host=$1 remote=yes
    on_host "${@:2}"
}

scp() {
    local word words=()
    for word in "$@"; do
        [[ $word != *:/* ]] || word=$work/${word/:/}
        words+=("$word")
    done
    cp "${words[@]}"
}

# Runs the commands under a heading of $page: all of an `sh` block, and a `console` block's prompts.
follow() {
    local script
    script=$(awk -v wanted="$1" '
        /^```/ { block = substr($0, 4); next }
        block { if (here && (block == "sh" || block == "console" && sub(/^\$ /, ""))) print; next }
        /^#/ { sub(/^#+ /, ""); here = $0 == wanted }' "$page")
    [[ -n $script ]]
    printf '\n== %s\n' "$1"
    eval "$script"
    followed=$((followed + 1))
}

followed_every_block() {
    ((followed == $(grep -cE '^```(sh|console)' "$page")))
}

intact() {
    rimlock status --wait-healthy --timeout 2m >/dev/null
    [[ $(rimlock get /kept) == value ]]
}

eventually() {
    local give_up=$((SECONDS + 120))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < give_up)) || {
            "$@"
            return
        }
        sleep 0.2
    done
}

# Asserts the exit status of `rimlock $3...`, and that it says $2.
refused() {
    local status=0
    rimlock "${@:3}" 2>said || status=$?
    cat said
    ((status == $1)) && grep -q "$2" said
}

ip link set lo up
printf 'passwd: files\nhosts: files\n' | overlay /etc/nsswitch.conf
printf '%s:x:0:0::/:/bin/sh\n' root rimlock | overlay /etc/passwd
resolve "${!address[@]}"
