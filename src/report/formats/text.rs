//! The report for a terminal.

use crate::report::distribution::Distribution;
use crate::report::model::{AbortPoint, Conflict, Culprit, Report, Site, Tally, Winner};
use crate::report::words::{brief, count, counted, percent};

const MOST_ENTRIES: usize = 20;
/// Of a site's callers and points of abort, and of a winner's vCPUs.
const MOST_DETAILS: usize = 4;

pub fn text(report: &Report) -> String {
    let mut lines = vec![report.headline()];
    if !report.culprits.is_empty() {
        lines.push("\nContended variables\n".into());
        let culprits = report.culprits.iter().map(|culprit| {
            let share = percent(culprit.aborts, report.totals.aborts.total);
            format!("{share:>5} of the aborts: {} sharing of {}", culprit.sharing, culprit.name())
        });
        lines.extend(first(culprits, MOST_DETAILS, "      "));
    }
    if !report.sites.is_empty() {
        lines.push("\nSites, by wasted instructions".into());
        let sites = report.sites.iter().enumerate().map(|(index, site)| describe_site(index, site));
        lines.extend(first(sites, MOST_ENTRIES, "\n"));
    }
    if !report.conflicts.is_empty() {
        lines.push("\nContention, by aborts".into());
        let conflicts = report.conflicts.iter().map(|conflict| describe_conflict(report, conflict));
        lines.extend(first(conflicts, MOST_ENTRIES, "\n"));
    }
    lines.extend(report.notes.iter().map(|note| format!("\nNote: {note}")));
    lines.join("\n") + "\n"
}

/// The first entries, and a line that begins with `indent` for the rest.
fn first(entries: impl ExactSizeIterator<Item = String>, most: usize, indent: &str) -> Vec<String> {
    let rest = entries.len().saturating_sub(most);
    let rest =
        (rest > 0).then(|| format!("{indent}and {} more, which --json lists", count(rest as u64)));
    entries.take(most).chain(rest).collect()
}

fn outcomes(tally: &Tally) -> String {
    format!("{}, {}", counted(tally.commits, "commit"), counted(tally.aborts.total, "abort"))
}

fn describe_site(index: usize, site: &Site) -> String {
    let (tally, shape) = (&site.at.tally, site.shape());
    let mut lines = vec![format!("\n#{} {}", index + 1, site.at.location)];
    let causes = tally.aborts.by_cause().filter(|(_, aborts)| *aborts > 0);
    let causes: Vec<_> =
        causes.map(|(cause, aborts)| format!("{} {cause}", count(aborts))).collect();
    if causes.is_empty() {
        lines.push(format!("regions  {}", outcomes(tally)));
    } else {
        lines.push(format!("regions  {}: {}", outcomes(tally), causes.join(", ")));
        let (wasted, all) = (tally.wasted_instructions, tally.instructions());
        lines.push(format!(
            "wasted   {} ({})",
            counted(wasted, "instruction"),
            percent(wasted, all)
        ));
    }
    lines.push(format!(
        "size     instructions {}, lines read {}, lines written {}",
        shape.instructions.summary(),
        shape.lines_read.summary(),
        shape.lines_written.summary()
    ));
    let points = site
        .abort_points
        .iter()
        .map(|point| format!("aborted  {} in {}", point.summary(), point.location));
    lines.extend(first(points, MOST_DETAILS, "         "));
    if site.callers.len() > 1 {
        let callers = site
            .callers
            .iter()
            .map(|caller| format!("caller   {}: {}", caller.location, outcomes(&caller.tally)));
        lines.extend(first(callers, MOST_DETAILS, "         "));
    }
    lines.join("\n   ")
}

fn describe_conflict(report: &Report, conflict: &Conflict) -> String {
    let Conflict { victim, winner, .. } = conflict;
    let others = if conflict.scattered { ", among other addresses" } else { "" };
    let who = match winner.location.as_ref().zip(winner.instruction.as_ref()) {
        Some((location, instruction)) => format!(
            "{location} {} {}\n            by the instruction at {}, on {}",
            winner.verb(),
            winner.variable,
            instruction.binary(),
            winner.vcpus()
        ),
        None => format!("a device {} {}", winner.verb(), winner.variable),
    };
    format!(
        "\n{} by {} sharing, wasting {}\n   victim   #{} {} used {}{others}\n   winner   {who}",
        counted(conflict.aborts, "abort"),
        conflict.sharing,
        counted(conflict.wasted_instructions, "instruction"),
        victim.site + 1,
        report.sites[victim.site].at.location,
        victim.variable,
    )
}

impl Report {
    fn headline(&self) -> String {
        let Self { totals, cpus, model, .. } = self;
        if totals.regions() == 0 {
            return "The trace has no regions.".into();
        }
        format!(
            "{} on {} with {model}: {} ({}).\nAborts wasted {} of the {} in regions.",
            counted(totals.regions(), "region"),
            counted(*cpus as u64, "vCPU"),
            outcomes(totals),
            percent(totals.aborts.total, totals.regions()),
            percent(totals.wasted_instructions, totals.instructions()),
            counted(totals.instructions(), "instruction"),
        )
    }
}

impl Distribution {
    /// The mean, and the maximum if that differs.
    pub fn summary(&self) -> String {
        match self.mean() {
            mean if mean == self.max as f64 => count(self.max),
            mean => format!("{mean:.1} (max {})", count(self.max)),
        }
    }
}

impl Culprit {
    pub fn name(&self) -> String {
        self.names.iter().map(|name| brief(name)).collect::<Vec<_>>().join(" and ")
    }
}

impl AbortPoint {
    pub fn summary(&self) -> String {
        let code = self.code.map(|code| format!(", code {code}")).unwrap_or_default();
        format!("{} ({}{code})", counted(self.aborts, "time"), self.cause)
    }
}

impl Winner {
    pub fn verb(&self) -> &'static str {
        if self.access == "write" { "wrote" } else { "read" }
    }

    pub fn vcpus(&self) -> String {
        let mut cpus: Vec<_> = self.cpus.iter().collect();
        cpus.sort_by_key(|cpu| std::cmp::Reverse(cpu.wins));
        let all = cpus.iter().map(|cpu| cpu.wins).sum();
        let share = |wins| {
            if cpus.len() > 1 { format!(" ({})", percent(wins, all)) } else { String::new() }
        };
        let named =
            cpus.iter().take(MOST_DETAILS).map(|cpu| format!("{}{}", cpu.cpu, share(cpu.wins)));
        let rest =
            (cpus.len() > MOST_DETAILS).then(|| format!("and {} more", cpus.len() - MOST_DETAILS));
        format!("vCPU {}", named.chain(rest).collect::<Vec<_>>().join(", "))
    }
}
