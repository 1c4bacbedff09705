//! The grammar of `--inject`: `WHAT[,KEY=VALUE]...`.

use std::ops::RangeInclusive;
use std::str::FromStr;

use super::spec::{ALL, Action, FaultAddress, Offset, Place, Spec};
use crate::x86::exception::{Exception, vector};

/// Follows every error, and is the option's long help.
pub const FORM: &str = "\
A spec is WHAT[,KEY=VALUE]..., such as `exception=PF,cr2=0x1000,region=3,offset=5`.
  WHAT  interrupt[=VECTOR], nmi, exception=NAME|VECTOR, contention, capacity or spurious
  KEY   region=N|A..B|all        which regions, from 1
        offset=N|sweep|rising    after how many instructions; sweep makes a run for each
                                 boundary, and rising takes the next one in each retry
        at=PLACE, hit=N|A..B|all before this instruction, and which times
        p=CHANCE                 at random, such as 0.01 or 1%
        in=FUNCTION, after=PLACE, cpu=N, ring=N, times=N, file=ELF
        code=N, cr2=ADDRESS|rip|rsp
  PLACE is an address such as 0x401000, or SYMBOL[+BYTES]";

const KEYS: [&str; 13] = [
    "region", "offset", "at", "hit", "p", "in", "after", "cpu", "ring", "times", "file", "code",
    "cr2",
];

const EXCEPTIONS: [(&str, u8); 18] = [
    ("DE", vector::DE),
    ("DB", vector::DB),
    ("BP", vector::BP),
    ("OF", vector::OF),
    ("BR", vector::BR),
    ("UD", vector::UD),
    ("NM", vector::NM),
    ("DF", vector::DF),
    ("TS", vector::TS),
    ("NP", vector::NP),
    ("SS", vector::SS),
    ("GP", vector::GP),
    ("PF", vector::PF),
    ("MF", vector::MF),
    ("AC", vector::AC),
    ("MC", vector::MC),
    ("XF", vector::XF),
    ("XM", vector::XF),
];
const FIRST_INTERRUPT: u8 = 32;

#[derive(Debug, thiserror::Error)]
#[error("{0}\n\n{FORM}")]
pub struct Malformed(String);

type Parsed<T> = Result<T, Malformed>;

fn require(condition: bool, otherwise: &str) -> Parsed<()> {
    if condition { Ok(()) } else { Err(Malformed(otherwise.into())) }
}

fn number<T: TryFrom<u64>>(text: &str) -> Option<T> {
    let (digits, radix) = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (text, 10),
    };
    u64::from_str_radix(digits, radix).ok()?.try_into().ok()
}

fn ordinals(text: &str) -> Option<RangeInclusive<u64>> {
    let range = match text.split_once("..") {
        _ if text == "all" => ALL,
        Some((first, "")) => number(first)?..=u64::MAX,
        Some((first, last)) => number(first)?..=number(last)?,
        None => number(text)?..=number(text)?,
    };
    (*range.start() > 0 && !range.is_empty()).then_some(range)
}

fn place(text: &str) -> Option<Place> {
    if text.starts_with(|first: char| first.is_ascii_digit()) {
        // Tools print addresses in hexadecimal without saying so, so decimal would mislead.
        return number(text).filter(|_| text.contains(['x', 'X'])).map(Place::Address);
    }
    let displaced = text.rsplit_once('+').and_then(|(name, plus)| Some((name, number(plus)?)));
    let (name, plus) = displaced.unwrap_or((text, 0));
    (!name.is_empty()).then(|| Place::Symbol { name: name.into(), plus })
}

fn chance(text: &str) -> Option<f64> {
    let (digits, whole) = text.strip_suffix('%').map_or((text, 1.0), |digits| (digits, 100.0));
    Some(digits.parse::<f64>().ok()? / whole).filter(|&chance| chance > 0.0 && chance <= 1.0)
}

fn offset(text: &str) -> Option<Offset> {
    match text {
        "sweep" => Some(Offset::Sweep),
        "rising" => Some(Offset::Rising),
        _ => number(text).map(Offset::Fixed),
    }
}

fn fault_address(text: &str) -> Option<FaultAddress> {
    match text {
        "rip" => Some(FaultAddress::Rip),
        "rsp" => Some(FaultAddress::Rsp),
        _ => number(text).map(FaultAddress::Fixed),
    }
}

fn exception(text: &str) -> Option<u8> {
    let name = text.strip_prefix('#').unwrap_or(text);
    let is_meant = |&(known, vector): &(&str, u8)| {
        known.eq_ignore_ascii_case(name) || number(name) == Some(vector)
    };
    EXCEPTIONS.into_iter().find(is_meant).map(|(_, vector)| vector)
}

fn split(part: &str) -> (&str, Option<&str>) {
    match part.split_once('=') {
        Some((key, value)) => (key.trim(), Some(value.trim())),
        None => (part.trim(), None),
    }
}

/// The `KEY=VALUE` parts of a spec.
struct Settings<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Settings<'a> {
    fn new(parts: impl Iterator<Item = &'a str>) -> Parsed<Self> {
        let mut settings = Vec::new();
        for (key, value) in parts.map(split) {
            require(KEYS.contains(&key), &format!("{key:?} is not a key"))?;
            let repeated = settings.iter().any(|&(earlier, _)| earlier == key);
            require(!repeated, &format!("{key}= is given twice"))?;
            settings.push((key, value.unwrap_or_default()));
        }
        Ok(Self(settings))
    }

    fn get<T>(&self, key: &str, form: &str, read: fn(&str) -> Option<T>) -> Parsed<Option<T>> {
        let given = self.0.iter().find(|&&(given, _)| given == key);
        let wrong = |value| Malformed(format!("{key}= takes {form}, not {value:?}"));
        given.map(|&(_, value)| read(value).ok_or_else(|| wrong(value))).transpose()
    }
}

fn action(what: &str, settings: &Settings) -> Parsed<Action> {
    let code = settings.get("code", "a number of 32 bits", number)?;
    let cr2 = settings.get("cr2", "an address, rip or rsp", fault_address)?;
    let action = match split(what) {
        ("interrupt", None) => Action::Interrupt(None),
        ("interrupt", given @ Some(_)) => {
            let vector = given.and_then(number).filter(|&vector| vector >= FIRST_INTERRUPT);
            require(vector.is_some(), "interrupt= takes a vector from 32 to 255")?;
            Action::Interrupt(vector)
        }
        ("exception", name) => {
            let vector = name.and_then(exception).ok_or_else(|| {
                let names = EXCEPTIONS.map(|(name, _)| name).join(", ");
                Malformed(format!("exception= takes one of {names}, or its vector"))
            })?;
            Action::Exception { vector, code, cr2: cr2.unwrap_or(FaultAddress::Fixed(0)) }
        }
        ("nmi", None) => Action::Nmi,
        ("contention", None) => Action::Contention,
        ("capacity", None) => Action::Capacity,
        ("spurious", None) => Action::Spurious,
        _ => return Err(Malformed(format!("{what:?} is not something to inject"))),
    };
    let raised = if let Action::Exception { vector, .. } = action { Some(vector) } else { None };
    require(
        code.is_none() || raised.and_then(|vector| Exception::new(vector).error_code()).is_some(),
        "code= needs an exception that has an error code: DF, TS, NP, SS, GP, PF or AC",
    )?;
    require(cr2.is_none() || raised == Some(vector::PF), "cr2= needs exception=PF")?;
    Ok(action)
}

impl FromStr for Spec {
    type Err = Malformed;

    fn from_str(text: &str) -> Parsed<Self> {
        const ORDINALS: &str = "a number from 1, a range such as 2..5 or 2.., or all";
        const PLACE: &str = "an address that begins with 0x, or a symbol";
        let mut parts = text.split(',');
        let what = parts.next().unwrap_or_default();
        // What comes first in the text is reported first.
        action(what, &Settings(Vec::new()))?;
        let settings = Settings::new(parts)?;
        let action = action(what, &settings)?;

        let at = settings.get("at", PLACE, place)?;
        let within = settings.get("in", PLACE, place)?;
        let after = settings.get("after", PLACE, place)?;
        let regions = settings.get("region", ORDINALS, ordinals)?;
        let hits = settings.get("hit", ORDINALS, ordinals)?;
        let offset = settings.get("offset", "a number from 0, sweep or rising", offset)?;
        let chance = settings.get("p", "a chance above 0 and up to 1, or a percentage", chance)?;
        let file =
            settings.get("file", "a path", |path| (!path.is_empty()).then(|| path.into()))?;
        let times = settings.get("times", "a number from 1", |n| number(n).filter(|&n| n > 0))?;
        require(hits.is_none() || at.is_some(), "hit= counts arrivals, so it needs at=")?;
        require(
            file.is_none() || at.is_some() || within.is_some() || after.is_some(),
            "file= says where a place is, so it needs at=, in= or after=",
        )?;
        require(
            chance.is_none() || !matches!(offset, Some(Offset::Sweep | Offset::Rising)),
            "a sweep or a rising offset leaves nothing to chance; drop p=",
        )?;

        let repeats = chance.is_some() || offset == Some(Offset::Rising);
        let usual = |all| if all { ALL } else { 1..=1 };
        let in_region = action.needs_region() || offset.is_some() || within.is_some();
        Ok(Self {
            text: text.into(),
            action,
            after,
            cpu: settings.get("cpu", "a vCPU's number, from 0", number)?,
            ring: settings.get("ring", "0, 1, 2 or 3", |n| number(n).filter(|&ring| ring <= 3))?,
            within,
            hits: hits.unwrap_or(usual(repeats || regions.is_some())),
            regions: match at {
                None => regions.or(Some(usual(repeats))),
                Some(_) => regions.or(in_region.then_some(ALL)),
            },
            offset: match offset {
                None if chance.is_some() && at.is_none() => Offset::Any,
                _ => offset.unwrap_or(Offset::Fixed(0)),
            },
            at,
            chance: chance.unwrap_or(1.0),
            times: times.unwrap_or(u64::MAX),
            file,
        })
    }
}

#[cfg(test)]
mod tests;
