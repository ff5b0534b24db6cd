//! The services, with a step stubbed.

use cmdx::prelude::*;
use cmdx::testing::{Stub, failure_points};

use crate::services::{Ban, CreatePost, NotifyMentions, Offence, PostNotice};
use crate::{audit_log, context, open};

fn post() -> CreatePost {
    CreatePost {
        room: "general".into(),
        text: "hello".into(),
    }
}

fn ban() -> Ban {
    Ban {
        user: "ada".into(),
        offence: Offence::Spam,
        announce_in: vec!["general".into()],
        purge: false,
    }
}

#[test]
fn a_post_says_how_many_were_notified() {
    let notify = Stub::new(|_: &NotifyMentions| Ok(9));
    let outcome = post().execute_in(notify.arm(context(&open(None).unwrap(), "ada", true)));
    assert_eq!(outcome.unwrap().into_value().unwrap().notified, Some(9));
    assert_eq!(notify.calls(), 1);
}

#[test]
fn a_ban_whose_notice_fails_leaves_the_user_a_member() {
    let (database, notice) = (
        open(None).unwrap(),
        Stub::new(|_: &PostNotice| fail!("the room is closed")),
    );
    let outcome = ban()
        .execute_in(notice.arm(context(&database, "root", true)))
        .unwrap();
    assert_eq!(outcome.reason(), Some("the room is closed"));
    assert!(
        post()
            .execute_in(context(&database, "ada", true))
            .unwrap()
            .is_success()
    );
}

#[test]
fn only_the_system_posts_notices() {
    let notice = PostNotice {
        room: "general".into(),
        text: "hello".into(),
    };
    let outcome = notice.execute_in(context(&open(None).unwrap(), "root", true));
    assert_eq!(outcome.unwrap().code(), Some("forbidden"));
}

#[test]
fn a_ban_is_audited_exactly_if_it_stands() {
    for point in failure_points() {
        let database = open(None).unwrap();
        let _ = ban().execute_in(point.arm(context(&database, "root", true)));
        assert_eq!(
            audit_log(&database).unwrap().len(),
            if point.was_reached() { 0 } else { 2 }
        );
    }
}
