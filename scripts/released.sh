# shellcheck shell=bash
# Sourced after scripts/setup.sh, in the repository's root. Builds the release that the tests upgrade from.

# Leaves it in target/released, where tests/cluster/support/release.rs looks.
need_released() {
    local version=0.1.0 commit=54a68c0bedb670fda5ff04047522ebfce9f0d995
    local target=${CARGO_TARGET_DIR:-$PWD/target}
    local binary=$PWD/target/released/pgchorus-$version scratch=$PWD/target/released/scratch
    [[ -x $binary ]] && return

    have git || install_packages Git git
    if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
        [[ $(git rev-parse --is-shallow-repository 2>/dev/null) == true ]] &&
            fail "this clone is shallow, and lacks release $version. Run: git fetch --unshallow"
        fail "release $version is built from commit $commit, which git does not find here." \
            "Work in a full clone, or put a debug build of that release at $binary."
    fi

    say "release $version is missing; building it from commit ${commit:0:7}"
    rm -rf "$scratch"
    mkdir -p "$scratch/source/tests"
    git archive "$commit" Cargo.toml Cargo.lock README.md src sql | tar -x -C "$scratch/source" ||
        fail "could not take release $version out of git."
    # Building for a test, however empty, gives the dependencies the features that they are already compiled with.
    touch "$scratch/source/tests/empty.rs"
    # The build folder is shared, for those dependencies. The target folder is not, so target/debug/pgchorus stays as it
    # is, and a profile of its own keeps this package's intermediate files apart from the current one's.
    env -u RUSTC_WORKSPACE_WRAPPER CARGO_BUILD_BUILD_DIR="$target" \
        cargo test --locked --no-run --test empty --manifest-path "$scratch/source/Cargo.toml" \
        --target-dir "$scratch/target" --config profile.dev.package.pgchorus.debug=false \
        --config profile.dev.package.pgchorus.incremental=false >&2 ||
        fail "could not build release $version."
    mv "$scratch/target/debug/pgchorus" "$binary"
    rm -rf "$scratch"
}
