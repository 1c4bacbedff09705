//! Numbers and a guest's names as text.

/// More than any real name or path has.
const LONGEST_NAME: usize = 4096;

/// Spells out whatever could steer a terminal or reorder a line. Every name passes through here.
pub fn printable(name: &str) -> String {
    let mut text = String::new();
    for character in name.chars().take(LONGEST_NAME) {
        let reorders = matches!(character, '\u{61C}' | '\u{200B}'..='\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
        if character.is_control() || reorders {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}

/// Leaves out the middle of a name that would swamp a table.
pub fn brief(name: &str) -> String {
    const HALF: usize = 50;
    let characters: Vec<char> = name.chars().collect();
    match characters.len().checked_sub(HALF).filter(|&tail| tail > HALF + 1) {
        Some(tail) => characters[..HALF].iter().chain(&['…']).chain(&characters[tail..]).collect(),
        None => name.into(),
    }
}

/// With commas between the thousands.
pub fn count(number: u64) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", count(thousands), number % 1000),
    }
}

/// `noun` is singular.
pub fn counted(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", count(number), if number == 1 { "" } else { "s" })
}

/// Neither 0% nor 100% unless it is exactly that.
pub fn percent(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole.max(1) as f64 {
        ..1.0 if part > 0 => "<1%".into(),
        99.0.. if part < whole => "99%".into(),
        share => format!("{share:.0}%"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_safe_and_short() {
        assert_eq!(printable("a\x1B[2J\n\u{9B}\u{202E}é"), r"a\u{1b}[2J\n\u{9b}\u{202e}é");
        assert_eq!(brief(&"é".repeat(500)).chars().count(), 101);
        assert_eq!([count(999), count(1_002_003)], ["999", "1,002,003"]);
        let shares = [percent(0, 0), percent(1, 999), percent(998, 999), percent(3, 3)];
        assert_eq!(shares, ["0%", "<1%", "99%", "100%"]);
    }
}
