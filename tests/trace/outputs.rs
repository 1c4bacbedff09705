//! The page, the export, and names that are out to do harm.

use super::*;

const HOSTILE: &str = "</script><img/src=x/onerror=alert(1)>'\"\x1B[2J";

#[test]
fn hostile_names_stay_text() {
    let bare = Bare::build(&[]);
    let renames = ["pairs", "main"].map(|name| format!("--redefine-sym={name}={name}{HOSTILE}"));
    succeed(Command::new("objcopy").arg("--strip-debug").args(renames).arg(&bare.kernel));
    bare.boot();
    let spelt_out = HOSTILE.replace('\x1B', r"\u{1b}");
    let run = report(&bare.trace, &["--html", "page", "--perfetto", "export"]).exits(0);
    let text =
        run.prints(&format!("pairs{spelt_out}+132")).prints(&format!("main{spelt_out} at")).text();
    let [page, export] =
        ["page", "export"].map(|name| fs::read_to_string(bare.folder.path().join(name)).unwrap());
    assert!(![&text, &page, &export].iter().any(|output| output.contains('\x1B')));
    assert!(page.contains("pairs&lt;/script&gt;&lt;img/src=x/onerror=alert(1)&gt;&#39;&quot;"));
    assert_eq!((page.matches("</script>").count(), page.matches("<img").count()), (1, 0));
    assert_eq!(
        page.split("data-all='").nth(1).unwrap().split_once('\'').unwrap().1.chars().next(),
        Some('>')
    );
}

#[test]
fn the_export_has_every_region_and_an_arrow_for_each_conflict() {
    let bare = Bare::build(&[]);
    bare.boot();
    report(&bare.trace, &["--perfetto", "export"]).exits(0);
    let export: Value =
        serde_json::from_slice(&fs::read(bare.folder.path().join("export")).unwrap()).unwrap();
    let events = &export["traceEvents"];
    let regions =
        events.as_array().unwrap().iter().filter(|event| event["args"]["site"].is_string());
    assert_eq!(regions.count(), 106);
    for (id, winner) in [(1, "vCPU 1"), (2, "vCPU 2")] {
        let [from, to] =
            ["s", "f"].map(|phase| only(events, |event| event["id"] == id && event["ph"] == phase));
        let thread = |end: &Value| {
            &only(events, |event| event["ph"] == "M" && event["tid"] == end["tid"])["args"]["name"]
        };
        assert_eq!([thread(from), thread(to)], [winner, "vCPU 0"]);
        assert!(from["ts"].as_f64() < to["ts"].as_f64());
    }
}

#[test]
fn the_page_stays_small_however_much_the_trace_holds() {
    const SITES: u8 = 120;
    // 64 vCPUs, one page, and a frame for each site.
    let mut trace = b"ASFTRACE\x01\x02\x40\x00\x06\x00\x00\x00".to_vec();
    trace.extend((0..SITES).flat_map(|site| [7, 0, site, 0]));
    let mut random = fastrand::Rng::with_seed(0);
    for _ in 0..200_000 {
        let [victim, winner] = [(); 2].map(|()| random.u8(..SITES));
        let [cpu, other, size] = [(); 3].map(|()| random.u8(..64));
        trace.extend([
            9,
            cpu,
            victim,
            100,
            100,
            size,
            size,
            size,
            64,
            0,
            1,
            2,
            1,
            other + 1,
            winner,
        ]);
    }
    let folder = scratch();
    let path = folder.path().join("trace");
    fs::write(&path, trace).unwrap();
    let run = report(&path, &["--html", "page"])
        .exits(0)
        .prints("200,000 regions")
        .prints("and 100 more");
    assert!(run.stdout.len() < 20_000);
    assert!(fs::metadata(folder.path().join("page")).unwrap().len() < 1 << 20);
}
