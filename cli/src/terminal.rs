//! Text for people: names made harmless, and numbers made short.

use std::fmt::Display;

/// Whether a terminal would obey a character, or reorder the line for it.
pub fn is_unprintable(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text with each such character written as an escape, such as `\u{1b}`. All else stays, quotes and
/// backslashes too.
pub fn plain(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for letter in text.chars() {
        match is_unprintable(letter) {
            true => out.extend(letter.escape_default()),
            false => out.push(letter),
        }
    }
    out
}

/// The same for text of several lines.
pub fn plain_lines(text: &str) -> String {
    text.split('\n').map(plain).collect::<Vec<_>>().join("\n")
}

/// One word of a shell command, quoted if it needs to be.
pub fn shell_word(word: &str) -> String {
    let is_safe = |letter: char| letter.is_ascii_alphanumeric() || "-_./:=@+,".contains(letter);
    if !word.is_empty() && word.chars().all(is_safe) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}

/// `1 worker`, `2 workers`.
pub fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// `a, b and c`, with no repeats. Beyond six, the rest are only counted.
pub fn series(items: impl IntoIterator<Item = impl Display>) -> String {
    const MOST: usize = 6;
    let mut words = Vec::new();
    for word in items.into_iter().map(|item| item.to_string()) {
        if !words.contains(&word) {
            words.push(word);
        }
    }
    if words.len() > MOST {
        let rest = words.split_off(MOST - 1);
        words.push(format!("{} more", rest.len()));
    }
    match words.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => words.concat(),
    }
}

/// A number in three figures, such as `14.9M`.
pub fn short(mut number: f64) -> String {
    let mut units = ["", "k", "M", "G", "T", "P"].into_iter();
    let mut unit = units.next();
    while number >= 999.5 && units.len() > 0 {
        (number, unit) = (number / 1000.0, units.next());
    }
    let (unit, decimals) = match (unit.unwrap_or_default(), number) {
        ("", 0.05..0.95) => ("", 1),
        (unit @ "", _) | (unit, 99.95..) => (unit, 0),
        (unit, 9.995..) => (unit, 1),
        (unit, _) => (unit, 2),
    };
    format!("{number:.decimals$}{unit}")
}

/// A span of time in its two largest units.
pub fn span(seconds: f64) -> String {
    match seconds as u64 {
        ..10 => format!("{seconds:.1}s"),
        whole @ ..60 => format!("{whole}s"),
        whole @ ..3600 => format!("{}m{:02}s", whole / 60, whole % 60),
        whole => format!("{}h{:02}m", whole / 3600, whole / 60 % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_a_terminal_would_obey_is_escaped() {
        assert_eq!(plain("a \"b\" \\ é 東京"), "a \"b\" \\ é 東京");
        assert_eq!(plain("\x1b[2J\n\u{9b}\u{202e}"), r"\u{1b}[2J\n\u{9b}\u{202e}");
        assert_eq!(plain_lines("a\r\nb"), "a\\r\nb");
        assert_eq!([shell_word("eth0.7"), shell_word("a;'b")], ["eth0.7", r"'a;'\''b'"]);
    }

    #[test]
    fn numbers_and_lists_stay_short() {
        let numbers = [0.0, 0.5, 7.0, 999.4, 999.6, 9_996.0, 14_880_000.0, 148.8e9];
        assert_eq!(numbers.map(short), ["0", "0.5", "7", "999", "1.00k", "10.0k", "14.9M", "149G"]);
        assert_eq!([series(["a"]), series(["a", "b", "a", "c"])], ["a", "a, b and c"]);
        assert_eq!(series(1..=9), "1, 2, 3, 4, 5 and 4 more");
    }
}
