# What .ci/run and .ci/long share, so that each can use the other's build.

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo)

build() { cargo build --locked --bins --lib --tests; }
