//! Text in aligned columns.

use std::iter::zip;

use super::Names;

/// Lines of cells, each column as wide as its widest cell.
#[derive(Default)]
pub(super) struct Table(Vec<Vec<String>>);

impl Table {
    /// `titles` are parted by commas.
    pub fn titled(titles: &str) -> Self {
        let mut table = Self::default();
        table.row(titles.split(','));
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        let cells = cells.into_iter().map(|cell| printable(cell.as_ref()));
        self.0.push(cells.collect());
    }

    /// A row of a name and its value.
    pub fn field(&mut self, name: &str, value: impl ToString) {
        self.row([name, &value.to_string()]);
    }

    pub fn named(mut self, names: &Names) -> Self {
        for cell in self.0.iter_mut().flatten() {
            *cell = names.annotate(cell);
        }
        self
    }

    /// Leaves out those of the columns named in `titles` that have only dashes.
    pub fn without_empty(mut self, titles: &[&str]) -> Self {
        for title in titles {
            let is_empty = |&column: &usize| self.0[1..].iter().all(|row| row[column] == "-");
            self.remove(self.column(title).filter(is_empty));
        }
        self
    }

    /// Leaves out the columns named in `titles`, one by one, until the lines fit in `width`.
    pub fn narrowed(mut self, width: usize, titles: &[&str]) -> Self {
        for title in titles {
            if (self.render().lines()).all(|line| line.chars().count() <= width) {
                break;
            }
            self.remove(self.column(title));
        }
        self
    }

    fn column(&self, title: &str) -> Option<usize> {
        self.0.first()?.iter().position(|cell| cell == title)
    }

    fn remove(&mut self, column: Option<usize>) {
        if let Some(column) = column {
            self.0.iter_mut().for_each(|row| drop(row.remove(column)));
        }
    }

    pub fn render(&self) -> String {
        let mut widths = Vec::new();
        for row in &self.0 {
            widths.resize(widths.len().max(row.len()), 0);
            for (width, cell) in zip(&mut widths, row) {
                *width = cell.chars().count().max(*width);
            }
        }
        let mut text = String::new();
        for row in &self.0 {
            let cells = zip(row, &widths).map(|(cell, width)| format!("{cell:width$}  "));
            text.extend([cells.collect::<String>().trim_end(), "\n"]);
        }
        text
    }
}

/// Text with nothing in it that a terminal would obey.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_control_characters_are_defused() {
        let mut table = Table::titled("A,B");
        table.row(["long\x1b", "x"]);
        assert_eq!(table.render(), "A      B\nlong\u{fffd}  x\n");
    }
}
