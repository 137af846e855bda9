# Builds three installations, each a folder with bin/, lib/ and python/:
#
#   $RELEASED   a release's command, libraries and examples, from git history
#   $TODAY      today's command and libraries
#   $REBUILT    the release's examples, built against today's libraries

PYTHON=$root/target/released/venv/bin/python

install_python() {
    [ -x "$PYTHON" ] || /usr/bin/python3 -m venv "$root/target/released/venv"
    "$PYTHON" -m pip install -q -c "$root/.ci/requirements.txt" numpy
}

# Installs the command, the C library and the Python package of a source tree and its build.
install_build() {
    local source=$1 built=$2 prefix=$3
    BUILT=$built "$source/runtime/c/install" "$prefix" >/dev/null
    BUILT=$built CARGO_TARGET_DIR=$(dirname "$built") \
        "$PYTHON" -m pip install -q --no-deps --target "$prefix/python" "$source/runtime/python"
}

# Puts the release's examples in a prefix: the Rust ones from cargo's last build, and the others
# compiled against the given libraries. A program that is linked dynamically has no search path, so
# LD_LIBRARY_PATH chooses its library.
install_examples() {
    local libraries=$1 prefix=$2 example
    mkdir -p "$prefix/bin"
    for example in "$SOURCE"/examples/src/bin/*.rs; do
        cp "$cache/target/debug/$(basename "$example" .rs)" "$prefix/bin"
    done
    local shared=(-L"$libraries/lib" -lpagemesh_c) heat=(-O2 -I"$libraries/include" "$SOURCE/examples/c/heat.c")
    cc "${heat[@]}" "${shared[@]}" -o "$prefix/bin/heat"
    cc "${heat[@]}" "$libraries/lib/libpagemesh_c.a" -o "$prefix/bin/heat-static"
    cc -O1 -pthread -I"$libraries/include" "$SOURCE/runtime/cli/tests/c/calls.c" "${shared[@]}" -o "$prefix/bin/calls"
    gfortran -O2 -J"$prefix" "$libraries/include/pagemesh.f90" "$SOURCE/examples/fortran/squares.f90" \
        "${shared[@]}" -o "$prefix/bin/squares"
}

build_release() {
    local commit=$1
    [ ! -e "$cache/complete" ] || return 0
    git -C "$root" cat-file -e "$commit^{commit}" 2>/dev/null || {
        echo "The released commit $commit is not in this clone. Run git fetch --unshallow." >&2
        exit 1
    }
    rm -rf "$SOURCE" "$RELEASED"
    mkdir -p "$SOURCE"
    git -C "$root" archive "$commit" | tar -x -C "$SOURCE"
    (cd "$SOURCE" && cargo build --locked --target-dir "$cache/target")
    install_build "$SOURCE" "$cache/target/debug" "$RELEASED"
    install_examples "$RELEASED" "$RELEASED"
    touch "$cache/complete"
}

# The release's examples become the only member of a workspace whose `pagemesh` is today's.
rebuild_examples() {
    local workspace=$cache/rebuilt
    rm -rf "$workspace"
    mkdir "$workspace"
    cp -a "$SOURCE/examples" "$root/Cargo.lock" "$workspace"
    sed -e '/^default-members = \[/,/^\]/d' -e '/^members = \[/,/^\]/c members = ["examples"]' \
        -e '/^pagemesh-/d' -e "s|^pagemesh = .*|pagemesh = { path = \"$root/runtime/api\" }|" \
        "$SOURCE/Cargo.toml" >"$workspace/Cargo.toml"
    (cd "$workspace" && cargo build --quiet --bins --target-dir "$cache/target")
    install_examples "$TODAY" "$REBUILT"
}
