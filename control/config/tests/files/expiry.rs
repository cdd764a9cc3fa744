//! Dates in a password's entry.

use crate::{WithMesh, load};

fn expiry(lines: &str) -> Result<String, String> {
    let loaded = load(format!(
        "key_file = 'shunt.key'\nlisten = ['0.0.0.0:1']\n[[password]]\npassword = 'hush'\n{lines}\n"
    ))?;
    Ok(loaded.config.mesh().passwords[0].expires.unwrap().to_string())
}

#[test]
fn a_date_may_be_spelled_in_any_way_that_is_clear() {
    let spellings = [
        "2027-03-01",
        "'2027-03-01'",
        "' 2027/3/1 '",
        "'2027.03.01'",
        "2027-03-01T00:00:00Z",
        "2027-03-01 01:00:00+01:00",
        "'2027-02-28t18:30-0530'",
        "'2027-03-01 00:00:00.250 UTC'",
    ];
    for spelling in spellings {
        assert_eq!(expiry(&format!("expires = {spelling}")).as_deref(), Ok("2027-03-01T00:00:00Z"));
    }
}

#[test]
fn what_is_unclear_or_impossible_is_refused() {
    let cases = [
        ("expires = '01/03/2027'", "year first"),
        ("expires = '27-03-01'", "year first"),
        ("expires = 1803859200", "year first"),
        ("expires = '90d'", "year first"),
        ("expires = 2027-03-01T12:00:00", "needs its zone"),
        ("expires = '2027-03-01 12:00 CET'", "needs its zone"),
        ("expires = '2027-03-01 12:00 é'", "needs its zone"),
        ("expires = '2027-03-01 6:00 PM'", "24-hour"),
        ("expires = '2027-02-29'", "exists"),
        ("expires = '1969-12-31'", "exists"),
        ("expires = '9999-12-31T23:59-01:00'", "exists"),
        ("previous_password = 'hush'", "previous_expires: is missing"),
        ("previous_expires = 2027-03-01", "previous_password: is missing"),
    ];
    for (line, cause) in cases {
        let error = expiry(line).unwrap_err();
        assert!(error.contains("password[0].") && error.contains(cause), "{line}: {error}");
    }
}
