//! Tables of lifetimes.

use serde_json::json;

use super::running::{assert_refused, figures, replay, run};

pub const LIFETIMES: &str = "id,lower,upper,size\nb,10,30,4096\na,0,20,1048576\nc,20,30,2048\n";
pub const LIFETIMES_AS_TRACE: &str = "a 1 1048576\nt\na 2 4096\nt\nf 1\na 3 2048\nt\nf 2\nf 3\nt\n";

#[test]
fn lifetimes_read_however_a_spreadsheet_saves_them() {
    let sheets = [
        LIFETIMES.into(),
        LIFETIMES.to_uppercase().replace(',', " ;\t"),
        LIFETIMES.replace(',', "\t").replace("4096", "4.096E+03"),
        LIFETIMES.replace("1048576", "\"1,048,576\"").replace("30", "30.0"),
        LIFETIMES.replace(',', ";").replace("1048576", "1.048.576").replace("4096", "4.096"),
        LIFETIMES.replace('\n', ",\n,,,,\n  \n"),
        LIFETIMES.replace("size\n", "size\n,step,step,bytes\n"),
        LIFETIMES.replace("c,", "a,") + "never,5,5,64\n",
        format!("sep=,\nA report,,,\n,,,\n{LIFETIMES}Total,,,1054720\n"),
        format!("```csv\n# {LIFETIMES}```\n"),
        "Size,note,Upper,ID,Lower\n4096,\"two\nlines, \"\"quoted\"\"\",3,b,1\n1048576,,2,a,-7\n2048,,3,sum,2".into(),
    ];
    let expected = figures(LIFETIMES_AS_TRACE);
    for sheet in sheets {
        assert_eq!(figures(&sheet), expected, "{sheet}");
    }
    assert_eq!(replay(LIFETIMES)["format"], json!("lifetimes"));
}

#[test]
fn alignment_column_is_kept() {
    let aligned = "id,lower,upper,size,alignment\na,0,1,16,4096\nb,0,1,16,4096\n";
    assert_eq!(run(aligned, "replay - --capacity 4096").status, 1);
    assert_eq!(
        run(aligned.replace("4096", ""), "replay - --capacity 32").status,
        0
    );
    assert_refused(aligned.replace("4096", "24"), "line 2: the alignment 24");
}

#[test]
fn fault_in_lifetimes_names_its_line_and_cause() {
    let faults = [
        ("d,0,9,", "line 6: the cell for size is empty"),
        (
            "d,n/a,9,8",
            "line 6: the lower \"n/a\" is not a whole number",
        ),
        (
            "d,0,9,1.5",
            "line 6: the size \"1.5\" is not a whole number",
        ),
        ("d,0,9,-8", "line 6: the size -8 is negative"),
        (
            "d,0,9,1e18",
            "line 6: the size 1000000000000000000 is past the limit",
        ),
        ("d,9,0,8", "line 6: upper, 0, is below lower, 9"),
        ("b,15,40,8", "line 6: line 2 has the same id"),
        (
            "d,0,9,1,024",
            "line 6: the row has more cells than the header",
        ),
        ("d,0,9,\"8\ne,0,9,8", "a quote is never closed"),
    ];
    for (row, cause) in faults {
        assert_refused(format!("{LIFETIMES}\n{row}"), cause);
    }
    assert_refused(
        LIFETIMES.replace("upper", "end"),
        "line 1: there is no column `upper`",
    );
    assert_refused(
        LIFETIMES.replace("size", "size,Size"),
        "two columns are called `size`",
    );
    assert_refused(
        LIFETIMES.replace("size\n", "size\n,,,KiB\n"),
        "line 2: the size \"KiB\"",
    );
    assert_refused("op,id,size\na,1,x", "line 2: the size \"x\"");
    let doubtful = LIFETIMES.replace(',', ";").replace("4096", "4.096");
    assert_refused(
        doubtful,
        "line 2: \"4.096\" may have decimals or a thousands separator",
    );
}

fn notes(table: &str) -> String {
    replay(table)["notes"].to_string()
}

#[test]
fn row_with_valid_times_is_a_buffer_whatever_its_id() {
    let start = "id,lower,upper,size\na,0,2,1048576\nb,0,2,1048576\n";
    for id in ["cumsum", "sum", "Total", "gesamt", "", "#3", "`x`"] {
        let last = format!("{start}{id},1,3,2097152\n");
        for table in [&last, &format!("{last}out,2,4,1024\n")] {
            assert_eq!(replay(table)["peak_bytes"], 4 << 20, "{table}");
            assert_eq!(notes(table).contains("Line 4 has times"), *table == last);
        }
    }
}

#[test]
fn row_without_times_is_left_out_only_as_the_total() {
    for row in ["Total,,", "Grand total,-,-", ",,", "Summe,,30"] {
        let table = format!("{LIFETIMES}{row},1054720\n");
        assert_eq!(figures(&table), figures(LIFETIMES));
        assert!(notes(&table).contains("Line 5 is a row of totals"));
    }
    for (row, cause) in [
        ("Total,,,64", "line 5: a buffer needs a lower and an upper"),
        ("cumsum,,,1054720", "line 5: the cell for lower is empty"),
        ("sum,1.5,3,1054720", "line 5: the lower \"1.5\""),
        ("#N/A,#N/A,#N/A,64", "line 5: the lower \"#N/A\""),
    ] {
        assert_refused(format!("{LIFETIMES}{row}\n"), cause);
    }
}

#[test]
fn buffer_above_the_header_is_not_taken_for_a_title() {
    let sorted = "b,0,2,64\nid,lower,upper,size\nz,0,2,64\n";
    assert_refused(sorted, "line 1: a buffer stands above the header");
}

#[test]
fn ambiguous_number_names_its_line_its_value_and_the_fix() {
    for separator in [",", ";", "\t", "|"] {
        for value in ["\"4.000\"", "\"4,000\""] {
            for row in ["d,0,9,X,", "d,0,X,8,", "d,X,9000,8,", "d,0,9,8,X"] {
                let table = format!("id,lower,upper,size,alignment\n{row}\n");
                let table = table.replace(',', separator).replace('X', value);
                assert_refused(&table, &format!("line 2: {value} may have decimals"));
                assert_refused(&table, "save the numbers with no separator");
            }
        }
    }
}

#[test]
fn later_cell_settles_what_a_mark_means() {
    for (rows, peak) in [
        ("a,0,1,\"4.000\"\nb,1,2,\"16.000\"\nc,2,1.000.000,8", 16_000),
        ("a,0,1,\"64,000\"\nb,1,2,\"4,096\"", 64_000),
        ("a,1.000,2.000,64.000\nb,0.000,1.000,32.000", 64),
    ] {
        assert_eq!(
            replay(format!("id,lower,upper,size\n{rows}"))["peak_bytes"],
            peak
        );
    }
}

#[test]
fn number_that_its_comma_splits_is_refused_under_any_header() {
    for table in [
        "id,lower,upper,size,\na,0,2,1,024\n",
        "id,lower,upper,size,note\na,0,2,1,024,depth\n",
        "id,lower,upper,size,note\na,0,2,1,024,\n",
        "lower,upper,size,id\n0,2,1,024,a\n",
    ] {
        assert_refused(table, "line 2: the row has more cells than the header");
    }
    for table in [
        "id,lower,upper,size\na,10,200,64,\n",
        "id,lower,upper,size,note,\na,10,200,64,128,\n",
    ] {
        assert_eq!(replay(table)["peak_bytes"], 64);
    }
}

#[test]
fn number_that_may_have_been_rounded_is_pointed_out() {
    let with = |size| notes(&LIFETIMES.replace("1048576", size));
    assert!(with("1.05E+06").contains("Line 3 has 1.05e6, which is read as 1050000"));
    assert_eq!([with("1.048576E+06"), with("1e+06")], ["[]"; 2]);
}

#[test]
fn table_with_other_names_is_told_the_columns() {
    for (header, cause) in [
        (
            "buffer,start,end,size",
            "line 1: there is no column `id` or `lower` or `upper` in",
        ),
        (
            "Tensor;Birth;Death;Bytes",
            "line 1: there is no column `id`",
        ),
        (
            "A report\nfirst\tlast\tbytes",
            "line 2: there is no column `id`",
        ),
        ("b0,0,2,64", "line 1: there is no column `id`"),
    ] {
        let table = format!("{header}\na,0,2,1024\n");
        assert_refused(&table, cause);
        assert_refused(&table, "id, lower, upper and size");
    }
    assert_refused(LIFETIMES.replace(',', "  "), "line 1: separate the columns");
    assert_refused("a 1 x # sky, sea, land\n", "line 1: the size \"x\"");
    for trace in ["alloc,1,8\n", "My game\na,1,8,16\n"] {
        assert_refused(trace, "line 1: unknown operation");
    }
}
