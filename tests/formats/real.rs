//! The real rulesets.

use flowproof::formats::ofctl::{instructions_text, match_text};

use crate::corpus;

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn dumps_are_written_back_as_open_vswitch_printed_them() {
    let root = corpus::required();
    for path in ["faucet", "fitting"].iter().flat_map(|set| corpus::files(&root.join(set), "flows")) {
        let text = std::fs::read_to_string(&path).unwrap();
        let lines: Vec<_> = text.lines().collect();
        let document = corpus::document(&path);
        assert_eq!(document.rules.len() + document.replaced.len(), text.matches("actions=").count());
        for entry in &document.rules {
            let rule = &entry.rule;
            let written =
                format!("{} actions={}", match_text(&rule.matches), instructions_text(&rule.instructions));
            assert!(rule.is_modelled() && lines[entry.line - 1].ends_with(&written), "{written} in {path:?}");
        }
    }
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn each_json_file_holds_the_rules_of_its_text_form() {
    let root = corpus::required();
    // The REST form leaves out how much of a packet goes to the controller.
    let spell =
        |path| crate::respell(std::fs::read(path).unwrap()).replace("CONTROLLER:65509", "CONTROLLER:65535");
    for path in corpus::files(&root.join("ryu-json"), "json") {
        let name = path.file_name().unwrap().to_str().unwrap().split('.').next().unwrap().to_owned();
        let text = spell(root.join(format!("faucet/{name}.flows")));
        assert!(text.lines().count() > 100 && spell(path) == text, "{name}");
    }
}
