//! The `[[node]]` tables, and what no two of them may share.

use std::path::{Component, Path};

use super::document::{Field, Table};
use super::tables::{self, Layers};
use super::{keys, security};
use crate::{Address, ConfigError, Node, NodeId, Security};

/// A node, with the table that holds its lines.
struct Entry<'a> {
    node: Node,
    table: Table<'a>,
}

pub(super) fn read<'a>(
    root: &Table<'a>,
    cores: &Layers<'a>,
    security: &Security,
    folder: &Path,
) -> Result<Vec<Node>, ConfigError> {
    let Some(list) = root.get("node") else {
        let cause = "there are no nodes; add a [[node]] with `id`, `address` and `data`";
        return Err(root.error(cause));
    };
    let items = list.items();
    let items = items.ok_or_else(|| list.expected("[[node]], in double brackets"))?;
    let mut entries: Vec<Entry> = Vec::new();
    for item in &items {
        let table = item.table()?;
        let id = table.get("id");
        let named = |error: ConfigError| error.in_node(id.as_ref().map_or("", Field::written));
        let node = node(&table, cores, security, folder).map_err(named)?;
        let entry = Entry { node, table };
        entry.check(&entries).map_err(named)?;
        entries.push(entry);
    }
    check_count(entries.len())
        .map_err(|cause| items.last().unwrap_or(&list).error_on_line(cause))?;
    entries.sort_by_key(|entry| entry.node.id);
    Ok(entries.into_iter().map(|entry| entry.node).collect())
}

pub(crate) fn check_count(nodes: usize) -> Result<(), String> {
    match nodes {
        1..=7 => Ok(()),
        _ => Err(format!("a cluster has 1 to 7 nodes, not {nodes}")),
    }
}

fn node<'a>(
    table: &Table<'a>,
    cores: &Layers<'a>,
    security: &Security,
    folder: &Path,
) -> Result<Node, ConfigError> {
    table.allow_only(&keys::NODE)?;
    let optional = |key| table.get(key).map(|field| field.parse()).transpose();
    Ok(Node {
        id: NodeId::new(table.require("id")?.integer(1..=u16::MAX)?),
        address: peer_address(&table.require("address")?)?,
        listen: optional("listen")?,
        redis: optional("redis")?,
        admin: optional("admin")?,
        data: (table.require("data")?).path(folder, "the path of a directory")?,
        tls: security::node_files(table, security, folder)?,
        cores: tables::cores(&cores.clone().under_checked(table.get("cores"))?)?,
    })
}

fn peer_address(field: &Field) -> Result<Address, ConfigError> {
    let address: Address = field.parse()?;
    if address.is_wildcard() {
        let cause = format!(
            "peers cannot dial {address}; write the node's own address or name, and bind this \
             one with `listen`"
        );
        return Err(field.error_without_value(cause));
    }
    Ok(address)
}

impl Entry<'_> {
    fn check(&self, entries: &[Self]) -> Result<(), ConfigError> {
        for earlier in entries {
            self.check_id(earlier)?;
            // Behind forwarded ports, `address` does not tell which nodes share a host.
            if self.node.listen.is_some() || earlier.node.listen.is_some() {
                self.check_address(earlier)?;
            } else {
                self.check_listeners(earlier)?;
                self.check_data(earlier)?;
            }
        }
        self.check_listeners(self)
    }

    fn check_id(&self, earlier: &Self) -> Result<(), ConfigError> {
        let id = self.node.id;
        if id != earlier.node.id {
            return Ok(());
        }
        let line = earlier.table.require("id")?.on_line();
        let also = if line.is_empty() { "" } else { ", also" };
        let cause = format!("duplicate id {id}{also}{line}; give each node its own");
        Err(self.table.require("id")?.error_without_value(cause))
    }

    fn check_address(&self, earlier: &Self) -> Result<(), ConfigError> {
        let (address, other) = (&self.node.address, &earlier.node);
        if !address.collides(&other.address, address.same_machine(&other.address)) {
            return Ok(());
        }
        Err(self.taken("address", address, earlier, "address")?)
    }

    /// `other` may be this node itself, whose listeners must differ too.
    fn check_listeners(&self, other: &Self) -> Result<(), ConfigError> {
        let on_one_machine = self.node.address.same_machine(&other.node.address);
        let id = other.node.id;
        for (key, address) in self.node.listeners() {
            let taken = (other.node.listeners())
                .take_while(|&(other_key, _)| (id, other_key) != (self.node.id, key))
                .find(|(_, taken)| address.collides(taken, on_one_machine));
            if let Some((other_key, _)) = taken {
                return Err(self.taken(key, address, other, other_key)?);
            }
        }
        Ok(())
    }

    fn taken(
        &self,
        key: &'static str,
        address: &Address,
        other: &Self,
        other_key: &'static str,
    ) -> Result<ConfigError, ConfigError> {
        let (id, line) = (other.node.id, other.table.require(other_key)?.on_line());
        let cause = format!("{address} is taken by node {id}'s `{other_key}`{line}");
        Ok(self.table.require(key)?.error_without_value(cause))
    }

    fn check_data(&self, earlier: &Self) -> Result<(), ConfigError> {
        let (node, other) = (&self.node, &earlier.node);
        if !node.address.same_machine(&other.address) || plain(&node.data) != plain(&other.data) {
            return Ok(());
        }
        let field = self.table.require("data")?;
        let line = earlier.table.require("data")?.on_line();
        Err(field.error_without_value(format!(
            "{} is also the data directory of node {}{line}, on the same host",
            field.written(),
            other.id,
        )))
    }
}

/// The path without `.` and `..`. It may be on another host, so links cannot be followed.
fn plain(path: &Path) -> Vec<Component<'_>> {
    let mut parts = Vec::new();
    for part in path.components() {
        match (part, parts.last()) {
            (Component::CurDir, _) => {}
            (Component::ParentDir, Some(Component::Normal(_))) => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    parts
}
