use std::io::{self, Write};

/// One statement of a paper, beside what we measured.
pub(crate) struct Claim {
    /// What is claimed, with its parameters.
    pub(crate) statement: String,
    /// The paper's figure.
    pub(crate) paper: String,
    /// Our figure.
    pub(crate) ours: String,
    /// Whether ours bears the statement out.
    pub(crate) holds: bool,
}

/// Writes claims as a Markdown table whose columns also line up in a terminal.
pub(crate) fn write_table(out: &mut impl Write, claims: &[Claim]) -> io::Result<()> {
    let mut rows = vec![["claim", "paper", "ours", "holds"]];
    rows.extend(claims.iter().map(|claim| {
        let verdict = if claim.holds { "yes" } else { "NO" };
        [&*claim.statement, &claim.paper, &claim.ours, verdict]
    }));
    let widths: [usize; 4] = std::array::from_fn(|column| {
        let lengths = rows.iter().map(|row| row[column].chars().count());
        lengths.max().unwrap_or(0)
    });
    let rule = widths.map(|width| "-".repeat(width));
    rows.insert(1, rule.each_ref().map(String::as_str));
    for row in rows {
        for (cell, width) in row.iter().zip(widths) {
            write!(out, "| {cell:width$} ")?;
        }
        writeln!(out, "|")?;
    }
    Ok(())
}
