//! Columns of text, each as wide as its widest cell.

use comfy_table::{CellAlignment, Table, presets};

/// Lays out rows of equal length. The columns at `numeric` are aligned to the right.
pub(crate) fn table(rows: &[Vec<String>], numeric: impl Fn(usize) -> bool) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for (number, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if numeric(number) {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}
