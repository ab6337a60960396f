//! iperf3's login: a name, a password and the time, encrypted to the server's RSA key.

use std::path::Path;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use rsa::pkcs1::{DecodeRsaPrivateKey, DecodeRsaPublicKey};
use rsa::pkcs8::{DecodePrivateKey, DecodePublicKey};
use rsa::sha2::{Digest, Sha256};
use rsa::{PrivateKey, PublicKey};
use sha1::Sha1;
use subtle::ConstantTimeEq;

use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Credentials, Padding, ServerAuth};
use crate::units::Stamp;

/// A PEM file's text, without the white space that editors add.
fn tidy_pem(text: &str) -> String {
    text.lines().map(str::trim).filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect()
}

fn bad_file(path: &Path, problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::File, format!("'{}' {problem}", path.display()))
}

/// A client's credentials, with the server's key.
pub(crate) struct Login {
    credentials: Credentials,
    key: PublicKey,
}

impl Login {
    /// `pem` is the text of the key's file.
    pub fn new(credentials: &Credentials, pem: &str) -> Result<Self> {
        let pem = tidy_pem(pem);
        let key = PublicKey::from_public_key_pem(&pem).ok().or_else(|| PublicKey::from_pkcs1_pem(&pem).ok());
        let problem = "is not an RSA public key in PEM form; `openssl rsa -pubout` makes one";
        let login = Self {
            credentials: credentials.clone(),
            key: key.ok_or_else(|| bad_file(&credentials.public_key, problem))?,
        };
        login.token(Stamp(i64::MAX / 4)).map(|_| login)
    }

    /// The `authtoken` parameter.
    pub fn token(&self, now: Stamp) -> Result<String> {
        let Credentials { user, password, public_key, padding } = &self.credentials;
        let login = format!("user: {user}\npwd:  {password}\nts:   {}", now.parts().0);
        let sealed = match padding {
            Padding::Oaep => self.key.oaep_encrypt::<Sha1>(login.as_bytes()),
            Padding::Pkcs1 => self.key.pkcs1v15_encrypt(login.as_bytes()),
        };
        sealed
            .map(|sealed| BASE64.encode(sealed))
            .map_err(|_| bad_file(public_key, "is too short a key for this name and password"))
    }
}

/// Each user's name, and the SHA-256 of `{name}password` in lower-case hex.
fn parse_users(text: &str) -> std::result::Result<Vec<(String, String)>, String> {
    let unquoted = |field: &str| field.trim().trim_matches('"').trim().to_owned();
    let lines = (1..).zip(text.split(['\n']).flat_map(|line| line.trim_end().split('\r')));
    let entries = lines.filter(|(_, line): &(u32, &str)| {
        !unquoted(line.trim_matches(',')).is_empty() && !unquoted(line).starts_with('#')
    });
    entries
        .map(|(number, line)| match line.split(',').map(unquoted).collect::<Vec<_>>().as_slice() {
            [user, hash, ..] if hash.len() == 64 && hash.bytes().all(|digit| digit.is_ascii_hexdigit()) => {
                Ok((user.clone(), hash.to_ascii_lowercase()))
            }
            _ => Err(format!(
                "line {number} is not NAME,SHA256 (a comma, then 64 hex digits); mend it, or start it with #"
            )),
        })
        .collect()
}

pub(crate) struct Verifier {
    key: PrivateKey,
    settings: ServerAuth,
}

impl Verifier {
    /// `pem` and `users` are the texts of the two files.
    pub fn new(settings: &ServerAuth, pem: &str, users: &str) -> Result<Self> {
        let pem = tidy_pem(pem);
        let key = PrivateKey::from_pkcs8_pem(&pem).ok().or_else(|| PrivateKey::from_pkcs1_pem(&pem).ok());
        let problem = "is not an RSA private key in PEM form without a passphrase; `openssl rsa -in KEY -out NEW` makes one";
        let verifier = Self {
            key: key.ok_or_else(|| bad_file(&settings.private_key, problem))?,
            settings: settings.clone(),
        };
        verifier.users(users).map(|_| verifier)
    }

    fn users(&self, text: &str) -> Result<Vec<(String, String)>> {
        parse_users(text).map_err(|problem| bad_file(&self.settings.users, problem))
    }

    /// The error is for the server's log. The client is told no more than that the login failed.
    pub fn verify(&self, token: Option<&str>, users: &str, now: Stamp) -> Result<()> {
        let denied = |why: &str| Error::new(ErrorKind::Denied, format!("the login failed: {why}"));
        let token: String = token.ok_or_else(|| denied("the client sent none"))?.split_whitespace().collect();
        let opened = BASE64.decode(token).ok().and_then(|sealed| match self.settings.padding {
            Padding::Oaep => self.key.oaep_decrypt::<Sha1>(&sealed).ok(),
            Padding::Pkcs1 => self.key.pkcs1v15_decrypt(&sealed).ok(),
        });
        let login = String::from_utf8_lossy(&opened.unwrap_or_default()).into_owned();
        let mut lines = login.lines();
        let mut field = |label: &str| lines.next()?.strip_prefix(label);
        let (Some(user), Some(password), Some(time)) = (field("user: "), field("pwd:  "), field("ts:   "))
        else {
            return Err(denied(
                "it cannot be decrypted; the key or the padding differs (iperf3 before 3.17 uses PKCS #1)",
            ));
        };
        let digest = Sha256::digest(format!("{{{user}}}{password}"));
        let hash: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        let matches = |(name, known): &(String, String)| {
            name == user && bool::from(known.as_bytes().ct_eq(hash.as_bytes()))
        };
        if !self.users(users)?.iter().any(matches) {
            return Err(denied(&format!("wrong name or password for '{user}'")));
        }
        match time.trim_end_matches('\0').trim().parse::<u64>() {
            Ok(time)
                if Duration::from_secs(time.abs_diff(now.parts().0.into())) <= self.settings.max_skew =>
            {
                Ok(())
            }
            _ => Err(denied("the client's clock is too far off")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::decode_text;

    #[test]
    fn a_users_file_saved_on_windows_is_read() {
        let hash = "BF7A49A846D44B454A5D11E7ACFAF13D138BBE0B7483AA3E050879700572709B";
        let text = format!("\u{feff}mario,{hash}\r\n# note\r\n\r\n\"luigi\", \"{hash}\" \r\n");
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            let expected = ["mario", "luigi"].map(|name| (name.to_owned(), hash.to_lowercase()));
            assert_eq!(parse_users(&decode_text(bytes)).unwrap(), expected);
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        assert!(parse_users("# users\nmario;abc\n").unwrap_err().starts_with("line 2 "));
    }
}
