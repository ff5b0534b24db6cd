//! The forum's services.

use cmdx::middleware::FeatureFlag;
use cmdx::prelude::*;
use cmdx::step::{Optional, With};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::stack::{Actor, Policy, Service};

/// Posts a message in a room.
///
/// Each user that it mentions as @name is notified, while the flag `mentions` is on.
#[task]
#[derive(Deserialize, JsonSchema)]
pub struct CreatePost {
    /// The room's name.
    #[input(present)]
    pub room: String,
    /// The message.
    #[input(present, max_len = 500)]
    pub text: String,
}

/// A new post.
#[derive(Debug, Serialize)]
pub struct Posted {
    /// Its id.
    pub post: i64,
    /// How many users were notified, unless mentions are off.
    pub notified: Option<usize>,
}

impl Policy for CreatePost {
    const ROLES: &[&str] = &["member", "admin"];
}

#[task(extends = Service)]
impl CreatePost {
    fn work(&mut self, cx: &mut RunContext, Actor(author): Actor) -> Flow<Posted> {
        let post = insert_post(cx, &self.room, &author, &self.text)?;
        let notified = cx.step(Optional(NotifyMentions { post }))?;
        Ok(Posted { post, notified })
    }
}

/// Tells the users that a post mentions, and gives their number.
#[task]
pub struct NotifyMentions {
    /// The post's id.
    pub post: i64,
}

#[task]
impl NotifyMentions {
    register!(middleware, FeatureFlag::new("mentions"));

    fn work(&mut self, cx: &mut RunContext) -> Flow<usize> {
        let insert = "INSERT INTO notifications SELECT name, posts.id FROM users, posts
                      WHERE posts.id = ? AND text || ' ' GLOB '*@' || name || '[^a-zA-Z0-9_]*'";
        Ok(cx.rusqlite()?.execute(insert, [self.post])?)
    }
}

/// Why a user is banned.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Offence {
    /// Advertising.
    Spam,
    /// Insults or threats.
    Abuse,
}

/// Bans a member, and says so in some rooms.
#[task]
#[derive(Deserialize, JsonSchema)]
pub struct Ban {
    /// The member's name.
    #[input(present)]
    pub user: String,
    /// What they did.
    pub offence: Offence,
    /// A room that gets a notice.
    #[input(max_len = 5)]
    pub announce_in: Vec<String>,
    /// Deletes their posts too.
    pub purge: bool,
}

impl Policy for Ban {
    const ROLES: &[&str] = &["admin"];
}

#[task(extends = Service)]
impl Ban {
    fn work(&mut self, cx: &mut RunContext) -> Flow<Vec<i64>> {
        let (database, user) = (cx.rusqlite()?, &self.user);
        let ban = "UPDATE users SET role = 'banned' WHERE name = ? AND role = 'member'";
        if database.execute(ban, [user])? == 0 {
            fail!("{user} is not a member", code: "no_member");
        }
        if self.purge {
            database.execute("DELETE FROM posts WHERE author = ?", [user])?;
        }
        let text = format!("{user} was banned ({:?})", self.offence);
        let notices = self.announce_in.iter().map(|room| {
            let (room, text) = (room.clone(), text.clone());
            cx.step(With(Actor::system(), PostNotice { room, text }))
        });
        notices.collect()
    }
}

/// Posts in the forum's own name.
#[task]
pub struct PostNotice {
    /// The room's name.
    #[input(present)]
    pub room: String,
    /// The message.
    pub text: String,
}

impl Policy for PostNotice {
    const ROLES: &[&str] = &["system"];
}

#[task(extends = Service)]
impl PostNotice {
    fn work(&mut self, cx: &mut RunContext, Actor(author): Actor) -> Flow<i64> {
        insert_post(cx, &self.room, &author, &self.text)
    }
}

fn insert_post(cx: &mut RunContext, room: &str, author: &str, text: &str) -> Flow<i64> {
    let insert = "INSERT INTO posts (room, author, text) VALUES (?, ?, ?) RETURNING id";
    Ok(cx
        .rusqlite()?
        .query_row(insert, [room, author, text], |row| row.get(0))?)
}
