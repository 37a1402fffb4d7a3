//! TLS, with certificates made for the test.

use std::fs;

use rcgen::generate_simple_self_signed;

use super::*;

#[test]
#[ignore = "needs redis-server"]
fn tls_works_with_a_trusted_certificate_and_fails_the_build_without_one() {
    let folder = tempfile::tempdir().unwrap();
    let [own, client, stranger] = ["127.0.0.1", "client", "127.0.0.1"]
        .map(|name| generate_simple_self_signed([name.to_owned()]).unwrap());
    let save = |name: &str, pem: String| {
        let path = folder.path().join(name);
        fs::write(&path, pem).unwrap();
        path.to_str().unwrap().to_owned()
    };
    let port = super::server::free_port().to_string();
    let server = Server::with(&[
        "--tls-port",
        &port,
        "--tls-cert-file",
        &save("own.pem", own.cert.pem()),
        "--tls-key-file",
        &save("own.key", own.signing_key.serialize_pem()),
        "--tls-ca-cert-file",
        &save("client.pem", client.cert.pem()),
    ]);
    let secure = || {
        tier_at(&format!("rediss://127.0.0.1:{port}"), "test")
            .tls_client_identity(client.cert.pem(), client.signing_key.serialize_pem())
    };
    let (a, b) = (
        node(secure().tls_root_certificates(own.cert.pem())),
        node(tier(&server)),
    );
    catch_up(&a, &b);
    catch_up(&b, &a);

    let error = try_node(secure().tls_root_certificates(stranger.cert.pem())).unwrap_err();
    assert_eq!(error.kind(), TierErrorKind::Rejected, "{error}");
    let error = try_node(tier(&server).tls_root_certificates(own.cert.pem())).unwrap_err();
    assert!(error.to_string().contains("rediss://"), "{error}");
}

#[test]
fn text_that_is_not_pem_is_named_and_never_quoted() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("rediss://{}", listener.local_addr().unwrap());
    let refusal = |tier| {
        let error = try_node(tier).unwrap_err();
        assert_eq!(error.kind(), TierErrorKind::Setting, "{error}");
        error.to_string()
    };
    let pair = generate_simple_self_signed(["client".to_owned()]).unwrap();
    let (chain, key) = (pair.cert.pem(), pair.signing_key.serialize_pem());
    let secure = || RedisTier::new(&url, "test");

    for roots in ["", "roots.pem", &key] {
        let message = refusal(secure().tls_root_certificates(roots));
        assert!(message.starts_with("tls_root_certificates"), "{message}");
    }
    // As an environment variable often holds it.
    let one_line = key.replace('\n', "\\n");
    for (chain, key) in [("", &*key), (&chain, ""), (&chain, &one_line)] {
        assert_eq!(
            refusal(secure().tls_client_identity(chain, key)),
            "tls_client_identity is not a certificate chain and an unencrypted private key; give \
             the contents of PEM files, with their line breaks"
        );
    }
}
