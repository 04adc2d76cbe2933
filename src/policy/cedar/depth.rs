//! Cedar recurses over a policy's expression to parse, validate, evaluate and free it, and
//! `a || b || c` is as deep as it is long. So the depth is measured in the text before Cedar sees
//! it, and all of that work runs on a stack that is large enough.

use super::source::code_bytes;
use crate::diagnostic::Diagnostic;
use crate::limits;
use crate::text_file::TextFile;

/// Several times what Cedar was measured to take. Only the pages that are touched cost memory.
const STACK_PER_LEVEL: usize = if cfg!(debug_assertions) { 128 << 10 } else { 32 << 10 };
const SPARE_STACK: usize = 256 << 10;
/// The parser goes through a dozen functions for each bracket.
const PARSER_STACK: usize = 16 << 20;

/// An upper bound on how deep some policies' expressions nest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Depth(usize);

/// The count within one pair of brackets.
#[derive(Default)]
struct Level {
    /// `||`, `&&`, `if`, `when` and `unless`, each of which puts all that it joins one deeper.
    joints: usize,
    /// The other operators in the current term, and the deepest brackets in it.
    operators: usize,
    brackets: usize,
    deepest_term: usize,
    /// Of the items before the last comma, which stand side by side.
    deepest_item: usize,
}

impl Depth {
    /// One for each of the file's policies.
    pub fn of_each(file: &TextFile) -> Result<Vec<Self>, Diagnostic> {
        let (mut depths, mut outer, mut level) = (Vec::new(), Vec::new(), Level::default());
        for (offset, byte) in code_bytes(&file.text) {
            let starts = |text: &str| file.text.as_bytes()[offset..].starts_with(text.as_bytes());
            match byte {
                b'(' | b'[' | b'{' => outer.push(std::mem::take(&mut level)),
                b')' | b']' | b'}' => {
                    let inner = level.depth();
                    level = outer.pop().unwrap_or_default();
                    level.brackets = level.brackets.max(inner + 1);
                }
                b';' if outer.is_empty() => depths.push(Self(std::mem::take(&mut level).depth())),
                b',' => level = Level { deepest_item: level.depth(), ..Level::default() },
                b'.' | b'+' | b'-' | b'*' | b'!' | b'=' | b'<' | b'>' | b'/' | b'%' => {
                    level.operators += 1
                }
                _ if starts("||") || starts("&&") => level.join(),
                _ if ["if", "when", "unless"].into_iter().any(starts)
                    && is_word(&file.text, offset) =>
                {
                    level.join();
                }
                _ => {}
            }
            if outer.len() > limits::POLICY_NESTING {
                let limit = limits::POLICY_NESTING;
                return Err(file.place(offset).fault(format!("brackets nest deeper than {limit}")));
            }
            if level.depth() > limits::POLICY_CHAIN || level.operators > limits::POLICY_TERM {
                return Err(too_long(file, offset));
            }
        }
        // What a file leaves unfinished is parsed too, before it is refused.
        let unfinished: usize = outer.iter().chain([&level]).map(Level::depth).sum();
        depths.push(Self(unfinished.min(limits::POLICY_CHAIN)));
        if unfinished > limits::POLICY_CHAIN {
            return Err(too_long(file, file.text.len()));
        }
        Ok(depths)
    }

    /// For evaluating and freeing. Usual policies fit on the thread's own stack.
    pub fn with_stack<T>(self, work: impl FnOnce() -> T) -> T {
        let bytes = SPARE_STACK + self.0 * STACK_PER_LEVEL;
        stacker::maybe_grow(bytes, bytes, work)
    }

    pub fn with_parser_stack<T>(self, work: impl FnOnce() -> T) -> T {
        stacker::grow(PARSER_STACK + 2 * self.0 * STACK_PER_LEVEL, work)
    }
}

impl Level {
    fn join(&mut self) {
        self.deepest_term = self.deepest_term.max(self.operators + self.brackets);
        (self.operators, self.brackets) = (0, 0);
        self.joints += 1;
    }

    fn depth(&self) -> usize {
        let terms = self.deepest_term.max(self.operators + self.brackets);
        self.deepest_item.max(self.joints + terms)
    }
}

/// Whether a keyword that starts here is a whole word, and not the start or end of a name.
fn is_word(text: &str, offset: usize) -> bool {
    let (before, from) = text.as_bytes().split_at(offset);
    let is_letter = |byte: &u8| byte.is_ascii_alphabetic() || *byte == b'_';
    let length = from.iter().take(7).take_while(|byte| is_letter(byte)).count();
    !before.last().is_some_and(is_letter) && matches!(&from[..length], b"if" | b"when" | b"unless")
}

fn too_long(file: &TextFile, offset: usize) -> Diagnostic {
    file.place(offset)
        .fault(format!(
            "the policy joins more than {} conditions, or has more than {} operators in one of them",
            limits::POLICY_CHAIN,
            limits::POLICY_TERM
        ))
        .help("put the values in a set, as in `[\"a\", \"b\"].contains(principal.subject)`, or write several policies")
}
