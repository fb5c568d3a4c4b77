//! Finds the operation, the id, the size and the alignment among the fields of a line.

use super::fields::{Separator, is_one_of};

/// What a header may call each of the four, in their usual order.
const NAMES: [&[&str]; 4] = [
    &["op", "operation"],
    &["id"],
    &["size", "bytes"],
    &["align", "alignment"],
];

#[derive(Clone, Copy)]
pub(super) enum ColumnLayout {
    /// In the usual order, and with no others.
    Default,
    /// As a header names them. Its other columns are ignored.
    Named {
        separator: Separator,
        places: [Option<usize>; 4],
        width: usize,
    },
}

/// A field that the line lacks is empty.
#[derive(Default)]
pub(super) struct LineFields<'a> {
    /// In the order of [`NAMES`].
    pub(super) fields: [&'a [u8]; 4],
    /// The first field that lies beyond the columns.
    pub(super) surplus: Option<&'a [u8]>,
}

impl ColumnLayout {
    /// `None` if `line` is no header.
    pub(super) fn of_header(line: &[u8]) -> Option<Self> {
        let separators = [b',', b';', b'\t'].map(Separator::Byte);
        (separators.into_iter().chain([Separator::Blanks])).find_map(|separator| {
            let place_of = |names| separator.split(line).position(|own| is_one_of(own, names));
            match (NAMES.map(place_of), separator.split(line).count()) {
                ([Some(0), Some(1), None, None | Some(3)], _)
                | ([Some(0), Some(1), Some(2), None], 3)
                | ([Some(0), Some(1), Some(2), Some(3)], 4) => Some(Self::Default),
                (places @ [Some(_), Some(_), Some(_), _], width) => Some(Self::Named {
                    separator,
                    places,
                    width,
                }),
                _ => None,
            }
        })
    }

    pub(super) fn row(self, line: &[u8]) -> LineFields<'_> {
        let (separator, places, width) = match self {
            Self::Default => (Separator::of(line), [0, 1, 2, 3].map(Some), NAMES.len()),
            Self::Named {
                separator,
                places,
                width,
            } => (separator, places, width),
        };
        let mut row = LineFields::default();
        for (place, field) in separator.split(line).enumerate() {
            if let Some(index) = places.iter().position(|&own| own == Some(place)) {
                row.fields[index] = field;
            } else if place >= width && !field.is_empty() {
                row.surplus.get_or_insert(field);
            }
        }
        row
    }
}
