//! The page. It has no script, and its policy forbids it to fetch anything.

use std::fmt::{self, Display, Write};

use anyhow::Result;

use super::table::Cell;
use super::{Report, Table, svg};

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"#;

/// Text that stays text.
struct Text<'a>(&'a str);

impl Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|it| match it {
            '<' | '>' | '&' | '"' | '\'' => write!(f, "&#{};", u32::from(it)),
            _ => f.write_char(it),
        })
    }
}

pub(super) fn page(report: &Report) -> Result<String> {
    let mut page = String::new();
    header(&mut page, report)?;
    page += "<main>\n";
    list(&mut page, "failures", "Runs that failed", &report.failures)?;
    targets(&mut page, report)?;
    list(&mut page, "notes", "Bear in mind", &report.notes)?;
    let mut tables = report.tables.iter().filter(|it| !it.rows.is_empty());
    // The first table is the summary, and the others are detail.
    if let Some(summary) = tables.next() {
        table(&mut page, summary)?;
    }
    for figure in report.figures.iter().filter(|it| !it.panels.is_empty()) {
        open_section(&mut page, &figure.title, &figure.caption)?;
        let drawing = svg::inline(figure)?;
        writeln!(page, "<div class=scroll>{drawing}</div></section>")?;
    }
    tables.try_for_each(|it| table(&mut page, it))?;
    setup(&mut page, report)?;
    Ok(page + "</main>\n</html>\n")
}

fn header(page: &mut String, report: &Report) -> fmt::Result {
    let style = include_str!("page.css");
    let (name, title, date) = (Text(report.name), Text(report.title), Text(&report.date));
    let (method, command) = (Text(&report.method), Text(&report.command));
    writeln!(
        page,
        "{HEAD}\n<title>Baton: {title}</title>\n<style>\n{style}</style>\n\
         <header><div><p class=kicker>Baton · {name} · {date}</p><h1>{title}</h1>\n\
         <p>{method}</p><code>$ {command}</code></div></header>"
    )
}

fn open_section(page: &mut String, title: &str, caption: &str) -> fmt::Result {
    let (title, caption) = (Text(title), Text(caption));
    writeln!(page, "<section><h2>{title}</h2><p>{caption}</p>")
}

fn list(page: &mut String, class: &str, title: &str, items: &[String]) -> fmt::Result {
    if items.is_empty() {
        return Ok(());
    }
    writeln!(page, "<section class={class}><h2>{title}</h2><ul>")?;
    for item in items {
        writeln!(page, "<li>{}</li>", Text(item))?;
    }
    writeln!(page, "</ul></section>")
}

fn targets(page: &mut String, report: &Report) -> fmt::Result {
    if report.targets.is_empty() {
        return Ok(());
    }
    writeln!(page, "<section><h2>Targets</h2>")?;
    for target in &report.targets {
        let words = target.verdict.words();
        let class = words.replace(' ', "-");
        let (claim, measured) = (Text(&target.claim), Text(&target.measured));
        writeln!(
            page,
            "<div class=target><span class=\"verdict {class}\">{words}</span>\
             <span>{claim}</span><span class=measured>{measured}</span></div>"
        )?;
    }
    writeln!(page, "</section>")
}

fn table(page: &mut String, table: &Table) -> fmt::Result {
    let class = |cell: &Cell| match cell.value.is_string() {
        true => " class=text",
        false => "",
    };
    open_section(page, &table.title, &table.caption)?;
    write!(page, "<div class=scroll><table><thead><tr>")?;
    for cell in table.rows.iter().take(1).flat_map(|row| &row.0) {
        write!(page, "<th{}>{}</th>", class(cell), Text(cell.label))?;
    }
    writeln!(page, "</tr></thead><tbody>")?;
    for row in &table.rows {
        write!(page, "<tr>")?;
        for cell in &row.0 {
            write!(page, "<td{}>{}</td>", class(cell), Text(&cell.shown))?;
        }
        writeln!(page, "</tr>")?;
    }
    writeln!(page, "</tbody></table></div></section>")
}

fn setup(page: &mut String, report: &Report) -> fmt::Result {
    let caption = "All nodes and the load generator share this one machine, and its disk.";
    open_section(page, "Hardware and settings", caption)?;
    write!(page, "<dl>")?;
    for (term, value) in report.machine.describe() {
        writeln!(page, "<dt>{term}</dt><dd>{}</dd>", Text(&value))?;
    }
    writeln!(page, "</dl>")?;
    for settings in &report.settings {
        let (of, toml) = (Text(&settings.of), Text(&settings.toml));
        write!(page, "<details><summary>{of}</summary>")?;
        writeln!(page, "<pre>{toml}</pre></details>")?;
    }
    writeln!(page, "</section>")
}
