use proptest::prelude::*;

use super::*;

fn spec(text: &str) -> Spec {
    text.parse().unwrap_or_else(|error| panic!("{text}: {error}"))
}

#[test]
fn exceptions_go_by_name_or_vector() {
    let cr2 = FaultAddress::Fixed(0x1000);
    for name in ["PF", "pf", "#PF", "14", "0xe"] {
        let action = spec(&format!("exception={name}, code = 6,cr2=0x1000")).action;
        assert_eq!(action, Action::Exception { vector: 14, code: Some(6), cr2 });
    }
}

#[test]
fn a_spec_fires_once_unless_it_says_otherwise() {
    let first = Offset::Fixed(0);
    for (text, regions, hits, offset) in [
        ("nmi", Some(1..=1), 1..=1, first),
        ("nmi,region=2..4,offset=7", Some(2..=4), ALL, Offset::Fixed(7)),
        ("nmi,p=5%", Some(ALL), ALL, Offset::Any),
        ("nmi,p=0.5,offset=0", Some(ALL), ALL, first),
        ("nmi,offset=rising", Some(ALL), ALL, Offset::Rising),
        ("nmi,at=f", None, 1..=1, first),
        ("nmi,at=f,p=1", None, ALL, first),
        ("nmi,at=f,region=3", Some(3..=3), ALL, first),
        ("nmi,at=f,offset=sweep", Some(ALL), 1..=1, Offset::Sweep),
        ("capacity,at=f,hit=3..", Some(ALL), 3..=u64::MAX, first),
    ] {
        let spec = spec(text);
        assert_eq!((spec.regions, spec.hits, spec.offset), (regions, hits, offset), "{text}");
    }
}

#[test]
fn places_are_addresses_or_symbols() {
    let symbol = |name: &str, plus| Some(Place::Symbol { name: name.into(), plus });
    assert_eq!(place("0xffffffff81000000"), Some(Place::Address(0xffff_ffff_8100_0000)));
    assert_eq!(place("push+0x1a"), symbol("push", 26));
    assert_eq!(place("list::operator++"), symbol("list::operator++", 0));
    assert_eq!([place("401000"), place(""), place("+4"), place("0x")], [None, None, None, None]);
}

#[test]
fn errors_name_the_fault_and_show_the_form() {
    for (text, fault) in [
        ("", "\"\" is not something to inject"),
        ("region=1,nmi", "\"region=1\" is not something to inject"),
        ("nmi=2", "not something to inject"),
        ("nmi,", "\"\" is not a key"),
        ("nmi,regoin=1", "\"regoin\" is not a key"),
        ("nmi,region", "region= takes a number from 1"),
        ("nmi,region=0", "region= takes a number from 1"),
        ("nmi,region=5..2", "not \"5..2\""),
        ("nmi,region=1,region=2", "region= is given twice"),
        ("nmi,offset=-1", "offset= takes"),
        ("nmi,offset=18446744073709551616", "offset= takes"),
        ("nmi,p=0", "p= takes"),
        ("nmi,p=nan", "p= takes"),
        ("nmi,p=101%", "p= takes"),
        ("nmi,p=1,offset=sweep", "drop p="),
        ("nmi,hit=2", "needs at="),
        ("nmi,file=a.out", "needs at=, in= or after="),
        ("nmi,ring=4", "ring= takes"),
        ("nmi,times=0", "times= takes"),
        ("interrupt=14", "from 32 to 255"),
        ("interrupt=256", "from 32 to 255"),
        ("exception", "takes one of DE, DB"),
        ("exception=2", "takes one of DE, DB"),
        ("exception=UD,code=1", "has an error code"),
        ("exception=GP,code=0x100000000", "32 bits"),
        ("exception=GP,cr2=0", "needs exception=PF"),
    ] {
        let message = text.parse::<Spec>().expect_err(text).to_string();
        assert!(message.contains(fault) && message.ends_with(FORM), "{text}: {message}");
    }
}

proptest! {
    #[test]
    fn no_text_panics(text in "(nmi|interrupt=|exception=)?(,(region|at|p|offset)=|\\PC|[0-9x.+%]){0,12}") {
        _ = text.parse::<Spec>();
    }

    #[test]
    fn a_sweep_changes_nothing_but_the_offset(
        before in "(,region=[1-9])?(,at=offset)?",
        after in "(, cpu=[0-9])?",
        offset: u64,
    ) {
        let swept = spec(&format!("nmi{before}, offset = sweep{after}"));
        let text = swept.text_at(offset);
        prop_assert_eq!(spec(&text), Spec { text, offset: Offset::Fixed(offset), ..swept });
    }
}
