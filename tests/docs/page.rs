//! What a page of Markdown holds that can be checked.

use std::path::PathBuf;

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

use crate::tree;

/// The number of a line, and what is wrong there.
pub type Fault = (usize, String);

pub enum Item {
    /// The target of a link or an image.
    Link(String),
    /// Text in backquotes.
    Code(String),
    /// A comment, or any other HTML.
    Html(String),
    Block {
        language: String,
        text: String,
        /// The file that the paragraph before tells the reader to save it as.
        save_as: Option<String>,
    },
}

pub struct Page {
    pub path: PathBuf,
    pub anchors: Vec<String>,
    /// Each with the number of its first line.
    pub items: Vec<(usize, Item)>,
}

impl Page {
    pub fn all() -> Vec<Self> {
        let files = tree::files().iter().filter(|file| file.extension() == Some("md".as_ref()));
        files.map(|file| Self::parse(file.clone(), &tree::read(file))).collect()
    }

    pub fn parse(path: PathBuf, source: &str) -> Self {
        let (mut anchors, mut items, mut text) = (Vec::new(), Vec::new(), String::new());
        let mut language = String::new();
        for (event, range) in Parser::new_ext(source, Options::ENABLE_TABLES).into_offset_iter() {
            let before = &source[..range.start];
            let mut add = |item| items.push((before.matches('\n').count() + 1, item));
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    add(Item::Link(dest_url.to_string()));
                }
                Event::Start(Tag::Heading { .. }) => text.clear(),
                Event::End(TagEnd::Heading(_)) => anchors.push(anchor(&text)),
                Event::Start(Tag::CodeBlock(kind)) => {
                    text.clear();
                    language = match kind {
                        CodeBlockKind::Fenced(language) => language.to_string(),
                        CodeBlockKind::Indented => String::new(),
                    };
                }
                Event::End(TagEnd::CodeBlock) => {
                    let (language, text) = (language.clone(), text.clone());
                    add(Item::Block { language, text, save_as: file_to_save(before) });
                }
                Event::Text(more) => text += &more,
                Event::Code(code) => {
                    text += &code;
                    add(Item::Code(code.to_string()));
                }
                Event::Html(html) | Event::InlineHtml(html) => add(Item::Html(html.trim().into())),
                _ => {}
            }
        }
        Self { path, anchors, items }
    }

    /// What `check` says against the items.
    pub fn faults(&self, check: impl Fn(&Item) -> Result<(), String>) -> Vec<Fault> {
        self.items.iter().filter_map(|(line, item)| Some((*line, check(item).err()?))).collect()
    }

    pub fn has_the_reader_save(&self, file: &str) -> bool {
        let saves =
            |item: &Item| matches!(item, Item::Block { save_as: Some(name), .. } if name == file);
        self.items.iter().any(|(_, item)| saves(item))
    }
}

/// As GitHub makes it from a heading.
fn anchor(heading: &str) -> String {
    let kept = heading.chars().filter(|&c| c.is_alphanumeric() || " -_".contains(c));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

/// The name in a closing "Save this as `NAME`:".
fn file_to_save(before: &str) -> Option<String> {
    let (sentence, name) = before.trim_end().strip_suffix("`:")?.rsplit_once('`')?;
    sentence.replace('\n', " ").to_lowercase().ends_with("save this as ").then(|| name.into())
}
