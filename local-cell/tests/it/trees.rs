//! Whole trees, through the library.

use rimlock_client::{
    Create, OpenOptions,
    tree::{Push, PushOptions, Tree},
};
use rimlock_local_cell::LocalCell;

#[tokio::test]
async fn a_tree_that_was_read_beside_ephemeral_nodes_can_be_pushed_back() {
    let cell = LocalCell::start().await.unwrap();
    let client = cell.client().await.unwrap();
    let mut handles = Vec::new();
    for (path, is_directory) in
        [("/t/a", true), ("/t/a/b", true), ("/t/a/b/f", false), ("/t/c", true)]
    {
        let options = OpenOptions::new().create(Create::Must).ephemeral(true);
        handles.push(client.open(path, options.directory(is_directory)).await.unwrap());
    }
    client.put("/t/c/f", "permanent").await.unwrap();
    let tree = Tree::read(&client, "/t", |_| {}).await.unwrap();
    assert_eq!(Vec::from_iter(tree.iter().map(|(path, _)| path)), ["c", "c/f"]);
    let push = Push::plan(&client, &tree, "/t", PushOptions::new().delete(true)).await.unwrap();
    assert_eq!((push.differences(), push.kept()), (Vec::new(), &["/t/a".to_owned()][..]));
}
