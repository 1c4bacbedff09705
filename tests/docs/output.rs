//! Whether a command printed what a page shows.

/// A line that stands for any number of lines.
pub const GAP: &str = "…";

pub fn matches(shown: &[&str], printed: &str, figures_vary: bool) -> bool {
    let plain = |line: &str| if figures_vary { without_figures(line) } else { line.into() };
    let shown: Vec<String> = shown.iter().copied().map(plain).collect();
    let printed: Vec<String> = printed.lines().map(plain).collect();
    lines_match(&shown, &printed)
}

fn lines_match(shown: &[String], printed: &[String]) -> bool {
    match shown.split_first() {
        None => printed.is_empty(),
        Some((gap, rest)) if gap == GAP => {
            (0..=printed.len()).any(|skipped| lines_match(rest, &printed[skipped..]))
        }
        Some((line, rest)) => printed.first() == Some(line) && lines_match(rest, &printed[1..]),
    }
}

/// Puts a 0 for each number, decimal or hexadecimal, but for the number of a source line.
fn without_figures(line: &str) -> String {
    let words = line.split_whitespace().map(|word| {
        if word.contains(".c:") || word.contains(".rs:") {
            return word.into();
        }
        let (mut kept, mut in_number) = (String::new(), false);
        for c in word.chars() {
            let goes_on = in_number && (c.is_ascii_hexdigit() || "x,.".contains(c));
            in_number = goes_on || c.is_ascii_digit();
            if !goes_on {
                kept.push(if in_number { '0' } else { c });
            }
        }
        kept
    });
    words.collect::<Vec<String>>().join(" ")
}
