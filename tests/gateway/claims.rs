//! Claims in odd shapes: they are read, or they are unknown, and no `forbid` vanishes over them.

use crate::support::*;

const PERMIT_ALL: &str = "permit (principal, action, resource);";
const NO_CONTRACTORS: &str =
    r#"forbid (principal in Group::"acme:contractors", action, resource);"#;

async fn with_policies(tenant: &str, policies: &str) -> World {
    let stage = Stage::new().await;
    stage.site.write("policies/a.cedar", policies);
    stage.start(&format!("{TENANT}{tenant}\n{BY_POLICY}")).await
}

/// Each case is a token's claims and its code, empty if it gets in.
async fn assert_codes(world: &World, path: &str, cases: &[(Value, &str)]) {
    for (claims, code) in cases {
        assert_eq!(
            world.gateway.get(path, &world.token(claims.clone())).await.code(),
            *code,
            "{claims}"
        );
    }
}

#[tokio::test]
async fn groups_and_roles_that_cannot_be_read_are_unknown_not_empty() {
    for (claim, entity) in
        [("groups", r#"Group::"acme:contractors""#), ("roles", r#"Role::"contractors""#)]
    {
        let world = with_policies(
            "",
            &format!(
                "{PERMIT_ALL} forbid (principal in {entity}, action == Action::\"GET\", resource);"
            ),
        )
        .await;
        let cases = [
            (json!([{ "id": "7", "name": "contractors" }]), "groups_unresolved"),
            (json!(["staff", ["contractors"]]), "groups_unresolved"),
            (json!({ "contractors": true }), "groups_unresolved"),
            (json!(["staff", null]), "groups_unresolved"),
            (json!(true), "groups_unresolved"),
            (json!("[staff, contractors]"), "groups_unresolved"),
            (json!(r#"["staff", "contr"#), "groups_unresolved"),
            (json!([r#"["contractors"]"#]), "groups_unresolved"),
            (json!("staff,contractors"), "groups_unresolved"),
            (json!("staff contractors"), "groups_unresolved"),
            (json!("staff\ncontractors"), "groups_unresolved"),
            (json!(r#""staff","contractors""#), "groups_unresolved"),
            (json!(r#""[\"contractors\"]""#), "groups_unresolved"),
            (json!("{contractors}"), "groups_unresolved"),
            (json!([1000.0]), "groups_unresolved"),
            (json!(["former contractors"]), ""),
            (json!(["staff", "[Legacy]", "[EXT] Sales [EU]"]), ""),
            (json!(["staff", "[sales, contractors]"]), "groups_unresolved"),
            (json!("subcontractors,staff"), ""),
            (json!(["staff; contractors"]), "groups_unresolved"),
            (json!(r#"["staff", "contractors"]"#), "forbidden"),
            (json!(["contractors", {"id": 1}]), "forbidden"),
            (json!("staff,sales"), ""),
            (json!("CN=contractors,OU=old"), ""),
            (json!("{11111111-1111-1111-1111-111111111111}"), ""),
            (json!(["staff", 7]), ""),
            (json!([]), ""),
            (json!({}), ""),
            (json!(""), ""),
        ];
        assert_codes(&world, "/", &cases.map(|(value, code)| (json!({ claim: value }), code)))
            .await;
        world
            .refuses(
                &world.token(json!({ "_claim_names": { claim: "elsewhere" } })),
                "groups_unresolved",
            )
            .await;

        let odd = world.token(json!({ claim: [{ "name": "contractors" }] }));
        world.gateway.call("PUT", "/", &odd).await.ok();
        assert_eq!(world.backend.last().claims()["groups_unresolved"], true);
        assert_contains(
            &world.explain("/", &odd).await,
            &[
                &format!("{claim}: `{claim}` is unknown"),
                "contractors",
                &format!("/{claim}/*/name"),
            ],
        );
    }
}

#[tokio::test]
async fn every_other_claim_that_a_policy_reads_can_be_unknown_too() {
    for (condition, odd, plain) in [
        (
            r#"principal.email like "*@temp.example""#,
            json!({ "email": { "work": "a@temp.example" } }),
            json!({ "email": ["a@b"] }),
        ),
        (
            r#"principal.email like "*@temp.example""#,
            json!({ "email": ["a@b", "a@temp.example"] }),
            json!({ "email": "" }),
        ),
        (
            r#"principal.client == "kiosk""#,
            json!({ "client_id": { "id": "kiosk" }, "azp": "web" }),
            json!({ "azp": "web" }),
        ),
        (
            r#"principal.scopes.contains("guest")"#,
            json!({ "scope": { "guest": true } }),
            json!({ "scope": "a,b c" }),
        ),
        (r#"principal.scopes.contains("guest")"#, json!({ "scope": "a,guest" }), json!({})),
        (
            r#"principal.attributes.flags.contains("banned")"#,
            json!({ "flags": [{ "is": "banned" }] }),
            json!({ "flags": [1, true] }),
        ),
        (
            r#"!principal.attributes.flags.isEmpty()"#,
            json!({ "flags": r#"["banned"]"# }),
            json!({}),
        ),
        (r#"{ p: principal }.p.email == "a@b""#, json!({ "email": 1.5 }), json!({})),
        (
            r#"principal.email_verified"#,
            json!({ "email_verified": 1 }),
            json!({ "email_verified": "False" }),
        ),
    ] {
        for policies in [
            format!("{PERMIT_ALL} forbid (principal, action, resource) when {{ {condition} }};"),
            format!("permit (principal, action, resource) unless {{ {condition} }};"),
        ] {
            let world = with_policies("attributes.flags = \"flags\"", &policies).await;
            assert_codes(&world, "/", &[(plain.clone(), ""), (odd.clone(), "groups_unresolved")])
                .await;
        }
    }
}

#[tokio::test]
async fn a_yes_that_no_further_group_could_undo_stands() {
    let policies = r#"permit (principal, action, resource) when { principal in Role::"a" || principal in Group::"acme:b" };
        forbid (principal, action, resource) unless { principal in Group::"acme:staff" || principal in Role::"a" };"#;
    let world = with_policies("", policies).await;
    let cases = [
        (json!({ "roles": "a", "groups": [{ "id": 1 }] }), ""),
        (json!({ "groups": [{ "id": 1 }] }), "groups_unresolved"),
    ];
    assert_codes(&world, "/", &cases).await;
}

#[tokio::test]
async fn a_subject_that_cannot_be_read_does_not_fall_to_the_next_claim() {
    let world = World::start(&format!("{TENANT}claims.subject = [\"employee\", \"sub\"]")).await;
    let cases = [json!({ "id": 7 }), json!([7]), json!(7.5)]
        .map(|odd| (json!({ "employee": odd }), "claim_invalid"));
    assert_codes(&world, "/", &cases).await;
    assert_eq!(world.allows(&world.token(json!({}))).await["user_id"], "alice");
}

#[tokio::test]
async fn the_claim_settings_read_nested_joined_and_encoded_lists() {
    for (setting, member, other) in [
        (
            "groups = 'org.groups'",
            json!({ "org": { "groups": ["contractors"] } }),
            json!({ "org.groups": "a", "org": { "groups": "contractors" } }),
        ),
        (
            "groups = '/groups/*/name'",
            json!({ "groups": [{ "name": "a" }, { "name": "contractors" }] }),
            json!({ "groups": [{ "name": "a" }] }),
        ),
        (
            "groups = '/orgs/*/teams'",
            json!({ "orgs": { "x": { "teams": ["contractors"] } } }),
            json!({ "orgs": {} }),
        ),
        (
            "groups = '/profile/groups'",
            json!({ "profile": r#"{"groups": ["contractors"]}"# }),
            json!({ "profile": "{}" }),
        ),
        (
            "separator = ','",
            json!({ "groups": "staff, contractors" }),
            json!({ "groups": ["staff,contractors", "a"] }),
        ),
        (
            "separator = ' '",
            json!({ "groups": "staff contractors" }),
            json!({ "groups": "staff sales" }),
        ),
    ] {
        let world =
            with_policies(&format!("claims.{setting}"), &format!("{PERMIT_ALL}{NO_CONTRACTORS}"))
                .await;
        assert_codes(&world, "/", &[(member, "forbidden"), (other, "")]).await;
    }
}

#[tokio::test]
async fn a_joined_string_is_never_split_unasked() {
    let world =
        with_policies("", r#"permit (principal in Group::"acme:staff", action, resource);"#).await;
    let token = world.token(json!({ "groups": "staff,sales" }));
    world.refuses(&token, "forbidden").await;
    assert_eq!(
        world.gateway.get("/_auth/me", &token).await.json()["groups"],
        json!(["staff,sales"])
    );
    assert_contains(&world.explain("/", &token).await, &["may be a list", "claims.separator"]);
    assert_contains(
        &world.explain("/", &world.token(json!({ "groups": r#"["staff"]"# }))).await,
        &["a string of JSON", "Allowed."],
    );
}

#[tokio::test]
async fn explain_lists_each_configured_claim_that_is_absent() {
    let world = World::start(&format!(
        "{TENANT}claims.groups = \"org.teams\"\nclaims.email = \"mail\"\nattributes.plan = \"plan\""
    ))
    .await;
    let token = world.token(json!({ "org": { "units": ["a"] }, "billing": { "plan": "free" }, "realm": { "roles": [] } }));
    assert_contains(
        &world.explain("/", &token).await,
        &[
            r#"groups: `org.teams` is absent; the token has "org": {"units":["a"]}"#,
            "email: `mail` is absent",
            "attributes.plan: `plan` is absent; did you mean `/billing/plan`?",
            "roles: `roles` is absent; did you mean `/realm/roles`?",
            "the token has aud, billing, exp,",
        ],
    );
}

#[tokio::test]
async fn times_in_a_finer_unit_are_read_in_it() {
    let world = World::start("").await;
    for parts in [1_000, 1_000_000, 1_000_000_000] {
        let cases = [
            (json!({ "exp": (now() - 3600) * parts }), "token_expired"),
            (json!({ "nbf": (now() + 3600) * parts }), "token_not_yet_valid"),
            (json!({ "exp": (now() + 600) * parts, "iat": now() * parts }), ""),
        ];
        assert_codes(&world, "/", &cases).await;
    }
    let never = [9_999_999_999_999, 1_000_000_000_000, 253_402_300_799_000, i64::MAX];
    assert_codes(&world, "/", &never.map(|exp| (json!({ "exp": exp }), ""))).await;
    let explained = world
        .explain(
            "/",
            &world.token(json!({ "exp": (now() - 3600) * 1000, "iat": (now() - 7200) * 1000 })),
        )
        .await;
    assert_contains(&explained, &["read as milliseconds", "token_expired"]);
    assert!(!explained.contains("clock"), "{explained}");
}

#[tokio::test]
async fn zitadels_roles_are_those_of_the_audiences_project() {
    let route = ROUTE.replace("\"authenticated\"", "{ roles = \"admin\" }");
    let world =
        World::start(&format!("{}provider = \"zitadel\"\n{route}", TENANT.replace("api", "111")))
            .await;
    let token = |projects: &[&str]| {
        let roles = projects.iter().map(|id| {
            (
                format!("urn:zitadel:iam:org:project:{id}roles"),
                json!({ "admin": { "1": "a.example" } }),
            )
        });
        merged(json!({ "aud": ["222", "111"] }), Value::Object(roles.collect()))
    };
    assert_codes(
        &world,
        "/",
        &[(token(&["", "222:"]), "forbidden"), (token(&["111:"]), ""), (token(&[""]), "")],
    )
    .await;
}

#[tokio::test]
async fn explain_remarks_on_an_id_token_that_passes() {
    let world = World::start("").await;
    let id_token = world.token(json!({ "aud": ["web", "api"], "at_hash": "x" }));
    assert_contains(
        &world.explain("/", &id_token).await,
        &["Allowed.", "looks like an ID token", "`require`"],
    );
    assert!(!world.explain("/", &world.token(json!({}))).await.contains("hint"));
}

#[tokio::test]
async fn an_absent_parameter_never_equals_an_absent_claim() {
    let routes = format!(
        "{TENANT}attributes.mails = \"mails\"\n{BY_POLICY}[routes.user]\npath = \"/users/{{email}}\"\nupstream = \"orders\""
    );
    let world = World::start(&routes).await;
    let (nameless, named) = (
        world.token(json!({ "mails": [""] })),
        world.token(json!({ "email": "a@b", "mails": "a@b" })),
    );
    for (condition, when_both_are_absent, when_both_are_there) in [
        ("context.params.email == principal.email", false, true),
        ("!(principal.email != context.params.email)", false, true),
        ("[principal.email, principal.client].contains(context.params.email)", false, true),
        ("principal.attributes.mails.containsAny([context.params.email])", false, true),
        ("{ a: principal.email } == { a: context.params.email }", false, true),
        (
            r#"(if principal.client == "" then principal.email else "x") == context.params.email"#,
            false,
            true,
        ),
        ("context.params.rest == principal.email", false, false),
        (r#"context.params.email == "" && principal.email == """#, true, false),
        (r#"["", "x"].contains(principal.email) && context.params.email like """#, true, false),
    ] {
        for policies in [
            format!("permit (principal, action, resource) when {{ {condition} }};"),
            format!("{PERMIT_ALL} forbid (principal, action, resource) unless {{ {condition} }};"),
        ] {
            world.site.write("policies/a.cedar", &policies);
            world.gateway.reload().await;
            let passes = async |path, token| world.gateway.get(path, token).await.status == 200;
            let found = (passes("/", &nameless).await, passes("/users/a@b", &named).await);
            assert_eq!(found, (when_both_are_absent, when_both_are_there), "{policies}");
        }
    }
    world.site.write("policies/a.cedar", r#"permit (principal, action, resource == Route::"all") when { context.params.email == "" };"#);
    world.gateway.logged(&["a.cedar:1", "the route `all` has no parameter `email`"]).await;
}

#[tokio::test]
async fn the_claims_of_a_logins_access_token_that_does_not_verify_are_unknown() {
    let stage = Stage::new().await;
    let provider = LoginProvider::add_to(&stage.provider);
    stage.site.write("policies/a.cedar", format!("{PERMIT_ALL}{NO_CONTRACTORS}"));
    let world = stage.start(&format!("{TENANT}{LOGIN}{BY_POLICY}")).await;
    for (audience, code) in [("api", "groups_unresolved"), ("another-api", "")] {
        let claims = world.provider.claims(json!({ "aud": audience, "groups": ["contractors"] }));
        provider.script().answer =
            json!({ "access_token": Signer::new("ES256", "unpublished").sign(&claims) });
        assert_eq!(world.logged_in().await.fetch(&world.url("/")).await.code(), code);
    }
}

#[tokio::test]
async fn a_forbid_on_an_attribute_holds_over_a_joined_string() {
    let forbid = r#"forbid (principal, action, resource) when { principal has attributes.dept && principal.attributes.dept.contains("contractors") };"#;
    let world = with_policies(
        "attributes = { dept = 'dept', other = 'other' }",
        &format!("{PERMIT_ALL}{forbid}"),
    )
    .await;
    let cases = [
        (json!({ "dept": "staff,contractors" }), "groups_unresolved"),
        (json!({ "dept": "staff,sales" }), ""),
        (json!({ "dept": "staff", "other": { "a": 1 } }), ""),
    ];
    assert_codes(&world, "/", &cases).await;
}
