//! The windows in which a crash is most awkward, by name. A debug build dies in the one that `PGCHORUS_FAILPOINT`
//! names, and the tests visit them all. A release build has none of this.

pub fn reach(name: &str) {
    if is_armed(name) {
        eprintln!("reached the failpoint {name}");
        let _ = nix::sys::signal::raise(nix::sys::signal::Signal::SIGKILL);
    }
}

/// For a window that has to be held open before it can be reached.
pub fn is_armed(name: &str) -> bool {
    static ARMED: std::sync::LazyLock<Option<String>> =
        std::sync::LazyLock::new(|| std::env::var("PGCHORUS_FAILPOINT").ok());
    cfg!(debug_assertions) && ARMED.as_deref() == Some(name)
}
