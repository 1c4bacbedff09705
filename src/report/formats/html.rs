//! The report as one page that needs nothing else, of bounded size.

use serde_json::json;

use crate::report::distribution::{Distribution, range};
use crate::report::model::{Conflict, Report, Site, Tally};
use crate::report::names::location::Location;
use crate::report::words::{brief, count, counted, percent, printable};

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
/// The page can fetch nothing and send nothing.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";
const MOST_ROWS: usize = 50;
/// Rows after these are folded away.
const OPEN_ROWS: usize = 6;
const MOST_CULPRITS: usize = 2;
const MOST_DETAILED_SITES: usize = 20;
const MOST_DETAILS: usize = 8;

/// All that comes from a trace passes through here.
fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities
        .into_iter()
        .fold(text.into(), |text, (character, entity)| text.replace(character, entity))
}

pub fn html(report: &Report, title: &str) -> String {
    let title = escape(&brief(&printable(title)));
    let notes = report.notes.iter().take(MOST_DETAILS);
    let notes: String = notes.map(|note| format!("<p class=note>{}</p>", escape(note))).collect();
    let body = match report.sites.is_empty() {
        true => "<p>The trace has no regions.</p>".into(),
        false => {
            [figures(report), contention(report), sites(report), timeline(report), details(report)]
                .concat()
        }
    };
    format!(
        "<!DOCTYPE html>\n<html lang=en><meta charset=utf-8>\n\
         <meta http-equiv=Content-Security-Policy content=\"{POLICY}\">\n\
         <meta name=viewport content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}: asfvm report</title>\n<style>\n{STYLE}</style>\n\
         <header><h1>{title}</h1><p>asfvm report · {} · {}</p></header>\n{notes}{body}</html>\n",
        counted(report.cpus as u64, "vCPU"),
        escape(&brief(&report.model)),
    )
}

fn figures(Report { totals, culprits, .. }: &Report) -> String {
    let aborts = totals.aborts.total;
    let wasted = percent(totals.wasted_instructions, totals.instructions());
    let figures = [
        (count(totals.commits), "commits".into()),
        (count(aborts), format!("aborts, {} of all regions", percent(aborts, totals.regions()))),
        (wasted, "of the work in regions wasted".into()),
    ];
    let culprits = culprits.iter().take(MOST_CULPRITS).map(|culprit| {
        let share = percent(culprit.aborts, aborts);
        (culprit.name(), format!("{} sharing, {share} of the aborts", culprit.sharing))
    });
    let figure = |(value, meaning): (String, String)| {
        format!("<div><b>{}</b>{}</div>", escape(&value), escape(&meaning))
    };
    let all: String = figures.into_iter().chain(culprits).map(figure).collect();
    format!("<div class=figures>{all}</div>\n")
}

/// A heading that begins with `>` is over numbers.
fn table(
    headings: &[&str],
    rows: impl ExactSizeIterator<Item = Vec<String>>,
    most: usize,
) -> String {
    let class = |heading: &str| if heading.starts_with('>') { " class=number" } else { "" };
    let head =
        headings.iter().map(|text| format!("<th{}>{}", class(text), text.trim_start_matches('>')));
    let (total, mut body) = (rows.len(), String::new());
    for (index, row) in rows.take(most).enumerate() {
        body += if index < OPEN_ROWS { "\n<tr>" } else { "\n<tr class=folded>" };
        body.extend(
            row.iter().zip(headings).map(|(cell, text)| format!("<td{}>{cell}", class(text))),
        );
    }
    let mut after = String::new();
    if total.min(most) > OPEN_ROWS {
        after += "<label><input type=checkbox> Show more rows</label>";
    }
    if total > most {
        after += &format!(
            "<p>And {} more, which <code>--json</code> lists.</p>",
            count((total - most) as u64)
        );
    }
    format!("<div class=table><table><tr>{}{body}</table>{after}</div>\n", head.collect::<String>())
}

fn place(location: &Location) -> String {
    let path =
        escape(&brief(location.file.as_ref().or(location.module.as_ref()).map_or("", |path| path)));
    let (name, source) = (escape(&location.name()), escape(&location.source().unwrap_or_default()));
    format!("<code>{name}</code> <span class=source title=\"{path}\">{source}</span>")
}

fn site_name(index: usize, site: &Site) -> String {
    let link =
        if index < MOST_DETAILED_SITES { format!(" href=#site-{index}") } else { String::new() };
    format!("<a class=rank{link}>{}</a> {}", index + 1, place(&site.at.location))
}

fn contention(report: &Report) -> String {
    if report.conflicts.is_empty() {
        return String::new();
    }
    let row = |Conflict { sharing, aborts, wasted_instructions, scattered, victim, winner }: &Conflict| {
        let [lost, won] = [&victim.variable, &winner.variable].map(|variable| format!("<code class=variable>{}</code>", escape(&variable.to_string())));
        let others = if *scattered { ", among others" } else { "" };
        let site = site_name(victim.site, &report.sites[victim.site]);
        let at = winner.instruction.as_ref().map(|at| format!("at {}, on {}", at.binary(), winner.vcpus()));
        let who = winner.location.as_ref().map_or("a device".into(), place);
        vec![
            count(*aborts),
            format!("<span class=\"sharing {sharing}\">{sharing}</span>"),
            format!("{site}<br>used {lost}{others}"),
            format!("{who}<br>{} {won} <small>{}</small>", winner.verb(), escape(&at.unwrap_or_default())),
            count(*wasted_instructions),
        ]
    };
    let headings = [">Aborts", "Sharing", "Victim", "Winner", ">Wasted"];
    format!(
        "<h2>Contention</h2>\n{}",
        table(&headings, report.conflicts.iter().map(row), MOST_ROWS)
    )
}

fn outcomes(tally: &Tally) -> String {
    let parts = [("commit", tally.commits)].into_iter().chain(tally.aborts.by_cause());
    let part = |(name, regions)| {
        format!("<i class={name} style=flex:{regions} title=\"{name}: {}\"></i>", count(regions))
    };
    format!(
        "<span class=outcomes>{}</span>",
        parts.filter(|(_, n)| *n > 0).map(part).collect::<String>()
    )
}

fn sites(report: &Report) -> String {
    let row = |(index, site): (usize, &Site)| {
        let (tally, shape) = (&site.at.tally, site.shape());
        let aborts = tally.aborts.by_cause().map(|(_, aborts)| match aborts {
            0 => "<span class=source>0</span>".into(),
            _ => count(aborts),
        });
        let share = escape(&percent(tally.wasted_instructions, tally.instructions()));
        let wasted = format!("{} <small>{share}</small>", count(tally.wasted_instructions));
        let means = [&shape.instructions, &shape.lines_read, &shape.lines_written]
            .map(|spread| format!("{:.1}", spread.mean()));
        let start = [site_name(index, site), outcomes(tally), count(tally.commits)];
        start.into_iter().chain(aborts).chain([wasted]).chain(means).collect()
    };
    let headings = [
        "Site",
        "",
        ">Commits",
        ">Contention",
        ">Abort",
        ">Far",
        ">Disallowed",
        ">Capacity",
        ">Spurious",
        ">Wasted",
        ">Length",
        ">Read",
        ">Written",
    ];
    format!(
        "<h2>Sites <small>Wasted work and mean length are in instructions; read and written are \
         mean numbers of lines.</small></h2>\n{}",
        table(&headings, report.sites.iter().enumerate().map(row), MOST_ROWS)
    )
}

fn timeline(report: &Report) -> String {
    let sites = report
        .sites
        .iter()
        .take(MOST_ROWS)
        .map(|site| (site.at.location.name(), site.at.location.to_string()));
    let conflict = |Conflict { sharing, winner, .. }: &Conflict| {
        let who = winner.location.as_ref().map_or("a device".into(), Location::to_string);
        (*sharing, who, format!("{} {}", winner.verb(), brief(winner.variable.name())))
    };
    let conflicts: Vec<_> = report.conflicts.iter().take(MOST_ROWS).map(conflict).collect();
    let data = json!({ "chart": report.timeline, "sites": sites.collect::<Vec<_>>(), "conflicts": conflicts });
    format!(
        "<h2>Timeline <small>Arrows lead from winner to victim. Time counts the instructions of all \
         vCPUs.</small></h2>\n<div id=timeline data-all='{}'><noscript>The timeline needs \
         JavaScript.</noscript></div>\n<script>\n{SCRIPT}</script>\n",
        escape(&data.to_string())
    )
}

fn histogram(title: &str, committed: &Distribution, aborted: &Distribution) -> String {
    let counts = |bucket| {
        [committed, aborted].map(|spread| spread.buckets.get(bucket).copied().unwrap_or(0))
    };
    let end = committed.buckets.len().max(aborted.buckets.len());
    let start = (0..end).find(|&bucket| counts(bucket) != [0; 2]).unwrap_or(0);
    let tallest = (start..end).map(|bucket| counts(bucket).iter().sum()).max().unwrap_or(1u64);
    let column = |bucket| {
        let ([commits, aborts], values) = (counts(bucket), range(bucket));
        let (from, to) = (count(*values.start()), count(*values.end()));
        let span = if from == to { from.clone() } else { format!("{from} to {to}") };
        let bar = |(class, regions): (&str, u64)| match regions {
            0 => String::new(),
            _ => format!(
                "<i class={class} style=height:{:.0}%></i>",
                100.0 * regions as f64 / tallest as f64
            ),
        };
        let label =
            if (bucket - start) % (end - start).div_ceil(10) == 0 { from.as_str() } else { "" };
        format!(
            "<div title=\"{span}: {} committed, {} aborted\">{}<span>{label}</span></div>",
            count(commits),
            count(aborts),
            [("contention", aborts), ("commit", commits)].map(bar).concat()
        )
    };
    format!(
        "<figure><figcaption>{title} <small>tallest: {}</small></figcaption><div class=histogram>{}</div></figure>",
        counted(tallest, "region"),
        (start..end).map(column).collect::<String>()
    )
}

fn details(report: &Report) -> String {
    let mut page = String::from(
        "<h2>Sizes <small><i class=\"key commit\"></i>committed <i class=\"key contention\"></i>aborted</small></h2>\n",
    );
    for (index, site) in report.sites.iter().take(MOST_DETAILED_SITES).enumerate() {
        let Site { committed, aborted, callers, abort_points, .. } = site;
        page += &format!(
            "<section id=site-{index}><h3>{}</h3><div class=charts>{}{}{}</div>\n",
            site_name(index, site),
            histogram("Instructions", &committed.instructions, &aborted.instructions),
            histogram("Lines read", &committed.lines_read, &aborted.lines_read),
            histogram("Lines written", &committed.lines_written, &aborted.lines_written),
        );
        if !abort_points.is_empty() {
            let rows =
                abort_points.iter().map(|point| vec![point.summary(), place(&point.location)]);
            page += &table(&["Other aborts", "Struck in"], rows, MOST_DETAILS);
        }
        if callers.len() > 1 {
            let rows = callers.iter().map(|caller| {
                let Tally { commits, aborts, wasted_instructions, .. } = &caller.tally;
                let counts = [*commits, aborts.total, *wasted_instructions].map(count);
                [place(&caller.location)].into_iter().chain(counts).collect()
            });
            page += &table(&["Caller", ">Commits", ">Aborts", ">Wasted"], rows, MOST_DETAILS);
        }
        page += "</section>\n";
    }
    page
}
