# shellcheck shell=bash
# Sourced by the other scripts. Each need_* function installs one thing if it is missing, and says so.

say() { echo "pgchorus: $*" >&2; }

fail() {
    say "$@"
    exit 1
}

have() { command -v "$1" >/dev/null; }

# install_packages WHAT PACKAGE...
install_packages() {
    local what=$1 as_root=(env DEBIAN_FRONTEND=noninteractive)
    shift
    have apt-get || fail "$what is missing, and there is no apt-get to install it with. Install it, then run this again."
    if ((EUID != 0)); then
        have sudo || fail "$what is missing. As root, run: apt-get install $*"
        as_root=(sudo "${as_root[@]}")
    fi
    say "$what is missing; running: apt-get install $*"
    # One unreachable package source fails the update, though the others may have all that is needed.
    "${as_root[@]}" apt-get update -qq >&2 || true
    "${as_root[@]}" apt-get install -qq --yes --no-install-recommends "$@" >&2 ||
        fail "could not install $what. Install it, then run this again."
}

need_c() {
    have cc || install_packages "A C compiler" gcc libc6-dev
}

need_rust() {
    have cargo || PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    have cargo || fail "Rust is missing. Install it from https://rustup.rs, then run this again."
    need_c
}

# need_cargo_command COMMAND COMPONENT
need_cargo_command() {
    cargo "$1" --version &>/dev/null && return
    have rustup || fail "$2 is missing. Install it the way that you installed Rust, then run this again."
    say "$2 is missing; running: rustup component add $2"
    rustup component add "$2"
}

need_shellcheck() {
    have shellcheck || install_packages ShellCheck shellcheck
}

# Looks where `pgchorus demo` does.
have_postgres() {
    local program version
    for program in "$(command -v postgres)" "$(pg_config --bindir 2>/dev/null)/postgres" \
        {/usr/lib/postgresql/,/usr/pgsql-,/usr/local/pgsql,/opt/local/lib/postgresql}*/bin/postgres \
        {/opt/homebrew,/usr/local,/home/linuxbrew/.linuxbrew}/opt/postgresql*/bin/postgres \
        /Applications/Postgres.app/Contents/Versions/*/bin/postgres; do
        version=$("$program" --version 2>/dev/null) || continue
        [[ $version =~ [0-9]+ ]] && ((BASH_REMATCH[0] >= 15 && BASH_REMATCH[0] <= 18)) && return
    done
    return 1
}

need_postgres() {
    if [[ -n ${PG_BINDIR:-} ]] || have_postgres; then
        return
    fi
    # The server's package includes contrib and pgbench, and brings psql with it.
    install_packages "PostgreSQL 15 to 18" postgresql
    have_postgres || fail "this system's PostgreSQL is not one of 15 to 18." \
        "Install one from https://www.postgresql.org/download/, then run this again."
}

# need_python REQUIREMENTS_FILE...: puts target/venv on the PATH, with those packages in it.
need_python() {
    local venv=$PWD/target/venv requirements installed
    python3 -c 'import ensurepip' 2>/dev/null || install_packages "Python 3 with venv" python3-venv
    [[ -x $venv/bin/pip ]] || python3 -m venv "$venv"
    PATH=$venv/bin:$PATH
    for requirements in "$@"; do
        installed=$venv/${requirements//\//-}
        cmp --silent "$requirements" "$installed" && continue
        say "Python packages are missing; running: target/venv/bin/pip install -r $requirements"
        pip install --quiet --disable-pip-version-check -r "$requirements" >&2 ||
            fail "could not install the packages in $requirements."
        cp "$requirements" "$installed"
    done
}

# The cluster tests see with these that a proxy has frozen, and on Linux that it has flushed its log.
need_process_tools() {
    have ps || install_packages ps procps
    [[ $(uname) != Linux ]] || have strace || install_packages strace strace
}

need_prometheus() {
    { have prometheus && have promtool; } || install_packages Prometheus prometheus
}

MICROMAMBA_ADVICE="Install micromamba (https://mamba.readthedocs.io), then run this again."

# need_postgres_major MAJOR: installs conda-forge's build of it, and sets `bindir` to where its programs are.
need_postgres_major() {
    local major=$1 cache=${XDG_CACHE_HOME:-$HOME/.cache}/pgchorus
    # Under root the servers run as another user, who may reach neither root's home nor this checkout.
    ((EUID != 0)) || cache=/var/cache/pgchorus
    local prefix=$cache/postgresql-$major
    bindir=$prefix/bin
    [[ -e $prefix/.installed ]] && return

    have micromamba || fail "PostgreSQL $major is missing, and so is what installs it. $MICROMAMBA_ADVICE"
    (
        umask 022
        mkdir -p "$cache" || exit
        exec 9>"$prefix.lock"
        ! have flock || flock 9
        [[ -e $prefix/.installed ]] && exit
        say "PostgreSQL $major is missing; running: micromamba create -y -p $prefix -c conda-forge postgresql=$major"
        # The files name their own folder, so a draft cannot be renamed into place. A marker tells a whole install.
        rm -rf "$prefix" &&
            micromamba create --quiet -y -p "$prefix" -c conda-forge "postgresql=$major" >&2 &&
            chmod -R a+rX "$prefix" &&
            [[ $("$bindir/postgres" --version) == *") $major."* ]] &&
            touch "$prefix/.installed"
    ) || fail "could not install PostgreSQL $major in $prefix."
}

stage_report=() failed_stages=0

# stage TITLE COMMAND...: runs it and times it. A failure counts only in `conclude_stages`, so one run shows them all.
stage() {
    local title=$1 started=$SECONDS outcome=ok
    shift
    say "starting: $title"
    if ! "$@"; then
        outcome=FAILED
        failed_stages=$((failed_stages + 1))
    fi
    stage_report+=("$(printf '%6s %5d s  %s' "$outcome" $((SECONDS - started)) "$title")")
    say "${stage_report[${#stage_report[@]} - 1]}"
}

conclude_stages() {
    say "the stages took $SECONDS s in all:"
    printf '%s\n' "${stage_report[@]}" >&2
    ((failed_stages == 0)) || fail "$failed_stages of them failed."
}

# cluster_tests PROTOCOL [FILTER...]: all but those that need the last release, or two major versions of PostgreSQL.
cluster_tests() {
    PROTOCOL=$1 cargo test --locked --test cluster -- --skip upgrades:: --skip surface:: --skip majors:: "${@:2}"
}
