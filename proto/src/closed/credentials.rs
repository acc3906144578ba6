//! An authority, and the identities and revocations that it signs with Ed25519.

use blake2::{Blake2s256, Digest};
use curve25519_dalek::MontgomeryPoint;
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use ipnet::IpNet;

use crate::wire::Name;
use crate::wire::closed::{Certificate, Member, PublicKey, Revocation, Secret, Signed, Statement};

/// Keys are the one thing here that doesn't come from a seed.
pub fn new_secret() -> Secret {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).expect("Linux has had getrandom since 3.17");
    Secret(bytes)
}

/// For X25519.
pub fn public_key(secret: &Secret) -> PublicKey {
    MontgomeryPoint::mul_base_clamped(secret.0).to_bytes()
}

#[derive(Clone, Debug)]
pub struct Authority {
    pub signing_key: Secret,
    /// Every identity has it. It proves nothing, but keeps strangers from starting handshakes.
    pub mesh_key: Secret,
}

/// An authority's public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trust(pub PublicKey);

/// All that one node needs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub secret: Secret,
    pub certificate: Certificate,
    pub trust: Trust,
    pub mesh_key: Secret,
    /// Those from before it was made.
    pub revocations: Vec<Revocation>,
}

impl Authority {
    pub fn generate() -> Self {
        Self {
            signing_key: new_secret(),
            mesh_key: new_secret(),
        }
    }

    pub fn trust(&self) -> Trust {
        Trust(
            SigningKey::from_bytes(&self.signing_key.0)
                .verifying_key()
                .to_bytes(),
        )
    }

    pub fn sign<T: Statement>(&self, statement: T) -> Signed<T> {
        let signature = SigningKey::from_bytes(&self.signing_key.0).sign(&statement.text());
        Signed {
            statement,
            signature: signature.to_bytes(),
        }
    }

    /// Makes an identity with a new key.
    pub fn invite(&self, name: Name, addresses: Vec<IpNet>) -> Identity {
        let secret = new_secret();
        let key = public_key(&secret);
        Identity {
            secret,
            certificate: self.sign(Member {
                key,
                name,
                addresses,
            }),
            trust: self.trust(),
            mesh_key: self.mesh_key.clone(),
            revocations: Vec::new(),
        }
    }
}

impl Trust {
    pub fn verifies<T: Statement>(self, signed: &Signed<T>) -> bool {
        let (text, signature) = (signed.statement.text(), signed.signature.into());
        VerifyingKey::from_bytes(&self.0)
            .is_ok_and(|key| key.verify_strict(&text, &signature).is_ok())
    }

    /// A name by which people can compare authorities.
    pub fn id(self) -> String {
        hex::encode(&Blake2s256::digest(self.0)[..4])
    }
}

impl Identity {
    pub fn member(&self) -> &Member {
        &self.certificate.statement
    }
}
