# What .ci/run and .ci/long share, so that each can use the other's build.

# These make a first build quicker, and the tests run faster.
export CARGO_INCREMENTAL=0 CARGO_PROFILE_DEV_CODEGEN_UNITS=1 CARGO_PROFILE_DEV_DEBUG=false

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo)

build() { cargo build --locked --bins --lib --tests; }
