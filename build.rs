//! Tells the tests whether the corpus and Open vSwitch are to be used, so that those which need one can be
//! marked as ignored without it. The library and the binary use neither setting.

fn main() {
    let corpus = variable("FLOWPROOF_CORPUS").is_some_and(|directory| !directory.is_empty());
    let ovs = variable("FLOWPROOF_OVS").is_some_and(|value| value == "1");
    for (name, is_set) in [("corpus", corpus), ("ovs", ovs)] {
        println!("cargo::rustc-check-cfg=cfg({name})");
        if is_set {
            println!("cargo::rustc-cfg={name}");
        }
    }
}

fn variable(name: &str) -> Option<std::ffi::OsString> {
    println!("cargo::rerun-if-env-changed={name}");
    std::env::var_os(name)
}
