//! Telling our options from Cargo's on one command line.

use std::ffi::OsString;

use clap::Args;

use super::CargoArgs;

/// Moves our long options to the front and puts `--` before the rest. Whatever follows the
/// user's own `--` is for the program and stays where it is.
pub fn own_options_first(args: Vec<OsString>) -> Vec<OsString> {
    let grammar = CargoArgs::augment_args(clap::Command::new("options"));
    let (mut ours, mut cargos) = (Vec::new(), Vec::new());
    let mut args = args.into_iter().peekable();
    while let Some(arg) = args.next() {
        let text = arg.to_string_lossy().into_owned();
        if text == "--" && cargos.is_empty() {
            continue;
        } else if text == "--" {
            cargos.push(arg);
            break;
        }
        let (flag, inline) = text
            .split_once('=')
            .map_or((&*text, None), |(f, v)| (f, Some(v)));
        let option = flag
            .strip_prefix("--")
            .and_then(|long| grammar.get_arguments().find(|o| o.get_long() == Some(long)));
        // Cargo has a --config too, which takes KEY=VALUE.
        let value = inline.or_else(|| args.peek().and_then(|next| next.to_str()));
        let cargo_setting = flag == "--config" && value.is_some_and(|value| value.contains('='));
        match option {
            Some(option) if !cargo_setting => {
                ours.push(arg);
                if inline.is_none() && option.get_action().takes_values() {
                    ours.extend(args.next());
                }
            }
            _ if cargos.is_empty() && matches!(flag, "-h" | "--help") => ours.push(arg),
            _ => cargos.push(arg),
        }
    }
    ours.push("--".into());
    ours.into_iter().chain(cargos).chain(args).collect()
}
